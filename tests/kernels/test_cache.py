import errno
import importlib

import pytest

from xcba import XcbaWarning

SOURCE = """
from xcba.kernels.jit import LANES, kernel

@kernel()
def width():
    return LANES
"""


def test_machines_of_unlike_vector_width_can_share_a_cache(tmp_path, monkeypatch):
    (path := tmp_path / "shared.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    module, found = importlib.import_module(path.stem), []
    for lanes in (16, 2, 16):
        monkeypatch.setattr("xcba.kernels.jit.LANES", lanes)
        width = importlib.reload(module).width
        found.append((width(), width.stats.cache_hits.total()))
    assert found == [(16, 0), (2, 0), (16, 1)]


def test_a_full_disk_warns_and_leaves_no_way_to_older_code(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (path := tmp_path / "upgraded.py").write_text(SOURCE.replace("return LANES", "return 1"))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    assert (module := importlib.import_module(path.stem)).width() == 1
    path.write_text(SOURCE.replace("return LANES", "return 22"))
    with monkeypatch.context() as patch, pytest.warns(XcbaWarning, match="No space left"):
        patch.setattr("numba.core.caching.IndexDataCacheFile._save_data", full)
        assert importlib.reload(module).width() == 22
    assert importlib.reload(module).width() == 22
