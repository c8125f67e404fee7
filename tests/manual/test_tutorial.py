"""The sloth study gives what the tutorial says, in Python and by the command line alone."""

import re
import shlex
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import xcba
from tests.manual.test_pages import BLOCK, ROOT
from xcba.cli import main


def code(page, language):
    return "\n".join(c for kind, c in BLOCK.findall((ROOT / page).read_text()) if kind == language)


def test_the_study(data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    study = {}
    exec(compile(code("docs/tutorial.md", "python"), "tutorial", "exec"), study)
    plt.close("all")
    model, rival, ds, later = (study[name] for name in ("model", "rival", "ds", "later"))
    assert re.search(r"83 kept of 116.*p = 0\.01>", capsys.readouterr().out, re.DOTALL)
    assert study["layers"] == ["bio5", "bio7", "bio8", "bio16", "bio17"]
    assert model.importance().index[0] == "bio7"
    ours, theirs = (m.range_change(ds, later) for m in (model, rival))
    assert ours.eval("gained > lost")[4] and theirs.eval("gained < lost")[4]
    aucs = [m.cross_validate(4, blocks="1000 km").auc.mean() for m in (model, rival)]
    assert aucs[1] == pytest.approx(aucs[0], abs=0.01)

    for line in code("docs/tutorial.md", "sh").replace("\\\n", " ").splitlines():
        assert main(shlex.split(line)[1:]) == 0, line
    assert not capsys.readouterr().err
    same = {"sloth": "study", "range": "study-range", "interval": "study-interval"}
    for pair in same.items():
        np.testing.assert_allclose(*(xcba.open_layers(f"{n}.tif").to_array() for n in pair), 1e-5)
    pd.testing.assert_frame_equal(
        pd.read_csv("change.csv", index_col=0), ours, check_index_type=False
    )
    assert "<h1>Bradypus variegatus</h1>" in (tmp_path / "study.html").read_text("utf-8")


def test_a_users_program_has_real_types(tmp_path):
    pytest.importorskip("mypy")
    expected = {
        "README.md": {"model": "Model", "model.predict(ds)": "DataArray"},
        "docs/tutorial.md": {
            "summary": "Summary[Model]",
            "tuned.model": "Model",
            "rival": "Model",
            "suitability": "DataArray",
            "model.diagnose()": "Diagnosis",
            "model.null_test()": "NullTest",
            "model.plot.map(ds)": "Axes",
        },
    }
    programs = [tmp_path / f"{name}.py" for name in ("readme", "tutorial")]
    for program, (page, types) in zip(programs, expected.items(), strict=True):
        reveals = "".join(f"reveal_type({expression})\n" for expression in types)
        program.write_text(code(page, "python") + reveals, "utf-8")
    done = subprocess.run(
        [sys.executable, "-m", "mypy", *programs], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    for program, types in zip(programs, expected.values(), strict=True):
        found = re.findall(rf'{program.name}:\d+: note: Revealed type is "(.*)"', done.stdout)
        assert [re.sub(r"\w+\.", "", name) for name in found] == list(types.values())
