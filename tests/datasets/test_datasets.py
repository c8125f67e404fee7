import hashlib

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import xcba
from xcba.datasets import cache, simulation, virtual_landscape, virtual_species


def test_a_landscape_is_lazy_seeded_and_smooth():
    assert virtual_landscape(200_000, layers=2).bio1.data.npartitions == 196**2
    ds = virtual_landscape(200, layers=4).compute()
    assert ds.equals(virtual_landscape(200, layers=4, chunks=(70, 33)).compute())
    assert not ds.bio1.equals(virtual_landscape(200, seed=1).bio1)
    assert float(ds.bio1.isnull().mean()) == pytest.approx(0.3, abs=0.01)
    assert ds.bio1.diff("x").std() < 0.2 * ds.bio1.std()
    assert np.abs(np.triu(ds.to_dataframe()[list(ds)].corr(), 1)).max() > 0.3


def test_records_follow_the_intensity(cube):
    records, intensity = virtual_species(cube, records=20_000)
    assert float(intensity.sum()) == pytest.approx(20_000)
    pd.testing.assert_frame_equal(records, virtual_species(cube.chunk(17), records=20_000).records)
    edges = np.linspace(10, 50, 9), np.linspace(20, 50, 7)
    counts = np.histogram2d(records.x, records.y, edges)[0].T[::-1]
    expected = intensity.coarsen(y=10, x=10).sum().values
    many = expected > 20
    assert stats.chi2.sf(((counts - expected)[many] ** 2 / expected[many]).sum(), many.sum()) > 0.01


@pytest.mark.parametrize(
    ("case", "law"),
    [("gaussian", stats.norm()), ("poisson", stats.poisson(3)), ("uniform", stats.uniform())],
)
def test_simulations_have_the_papers_layers(case, law):
    background, presence, coef = simulation(case, rho=0.5)
    assert (background.shape, presence.shape) == ((10_000, 50), (500, 50))
    assert background.mean().mean() == pytest.approx(law.mean(), abs=0.03)
    assert background.var().mean() == pytest.approx(law.var(), rel=0.03)
    assert np.median(background.corr()) == pytest.approx(0.49, abs=0.03)
    assert (coef.iloc[0], coef.iloc[-1]) == (0, 0.1)
    assert (presence @ coef).mean() > (background @ coef).mean()


def test_a_download_is_checked_and_kept(web, tmp_path, monkeypatch):
    name, folder = "bradypus/bradypus.csv", tmp_path / cache._FOLDERS["bradypus"]
    monkeypatch.setattr(cache, "_HOST", web.url)
    monkeypatch.setattr(cache, "checksums", lambda: {name: hashlib.sha256(b"good").hexdigest()})
    monkeypatch.setenv("XCBA_DATA_DIR", str(tmp_path / "cache"))
    with pytest.raises(xcba.XcbaError, match=r"Could not fetch.*XCBA_DATA_DIR"):
        cache.fetch(name)
    folder.mkdir(parents=True)
    (folder / "bradypus.csv").write_bytes(b"evil")
    with pytest.raises(xcba.XcbaError, match="does not match"):
        cache.fetch(name)
    (folder / "bradypus.csv").write_bytes(b"good")
    assert cache.fetch(name) == cache.fetch(name) == tmp_path / "cache" / name
    assert len(web.sent) == 2
    (tmp_path / "cache" / name).write_bytes(b"worn")
    with pytest.raises(xcba.XcbaError, match="not the published file"):
        cache.fetch(name)


def test_the_sloth_has_a_biome(data):
    layers, records = xcba.datasets.bradypus(biome=True)
    assert (len(layers), len(records)) == (10, 116)
    assert (layers.biome.fillna(0) % 1 == 0).all() and layers.biome.std() > 0


def test_no_record_is_drawn_where_nobody_looked(cube):
    effort = (cube.bio1 * 0 + 1).where(cube.y > 30, 0)
    records = xcba.datasets.virtual_species(cube, records=50, bias=effort).records
    assert len(records) == 50 and (records.y > 30).all()
