"""Many species, sampling bias, time, tables and merged summaries."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xcba
from tests.helpers import assert_same_fit, flatten, landscape, records_on, tables
from xcba import Summary, XcbaError, XcbaWarning
from xcba.datasets import virtual_species


def test_each_species_equals_its_own_fit(cube, community, models):
    assert list(models) == ["ant", "bee", "cat"] and "dodo" not in models
    assert "at least two" in models.failed["dodo"]
    for name, model in models.items():
        alone = cube.cba.fit(community[community.species == name], features="lq")
        assert model.coef.equals(alone.coef) and model.scale == alone.scale
        assert model.summary.presences.equals(alone.summary.presences)
        assert models.coef.loc[name].to_dict() == alone.coef.to_dict()


@pytest.mark.parametrize("method", ["rgm", "fisher"])
@pytest.mark.parametrize("biased", [False, True])
@pytest.mark.parametrize(
    "size", [3001, pytest.param(501, marks=pytest.mark.filterwarnings("ignore:.*effective cells"))]
)
def test_species_fitted_in_a_batch_equal_their_own_fits(cube, community, method, biased, size):
    options = {"method": method, "sample_size": size, "bias": cube.bio2 * 1 if biased else None}
    with pytest.warns(XcbaWarning, match="dodo"):
        models = cube.cba.fit(community[::-1], species="species", **options)
    assert len(models) == 3 and "at least two" in models.failed["dodo"]
    for name, model in models.items():
        alone = cube.cba.fit(community[community.species == name][::-1], **options)
        np.testing.assert_allclose(model.coef, alone.coef, rtol=1e-12)
        np.testing.assert_allclose(model.predict(cube, "raw"), alone.predict(cube, "raw"), 1e-6)
        assert model.intercept == pytest.approx(alone.intercept, rel=1e-12)


def test_several_names_need_a_choice(cube, community):
    with pytest.raises(XcbaError, match=r'species="species".*species=False'):
        cube.cba.fit(community)
    assert_same_fit(cube.cba.fit(community, species=False), cube.cba.fit(community[["x", "y"]]))


def test_one_record_is_too_few(cube, records):
    with pytest.raises(XcbaError, match=r"Fewer than two usable records.*1 duplicate"):
        cube.cba.fit(records.iloc[[0, 0]])


@pytest.fixture(scope="module")
def sampled():
    cube = landscape((200, 200), chunks=(100, 100))
    effort = np.exp(0.03 * (cube.bio3 - cube.bio3.mean()).clip(max=50)).compute()
    return cube, effort, virtual_species(cube, {"bio1": 0.02}, bias=effort, records=3000)


@pytest.mark.parametrize("kind", ["raster", "target group"])
def test_bias_correction_recovers_the_truth(sampled, kind):
    cube, effort, species = sampled
    bias = (
        effort
        if kind == "raster"
        else records_on(cube, 2500, niche={"bio1": 0}, bias=effort, seed=1)
    )
    records = species.records[: 3000 if kind == "raster" else 500]
    plain, corrected = (
        xcba.jeffreys(
            cube.cba.fit(records, method="maxent", bias=b, deduplicate=False).predict(cube, "raw"),
            species.intensity,
        )
        for b in (None, bias)
    )
    assert corrected < plain / 5 and plain > 0.3


def test_constant_bias_is_none_and_negative_bias_an_error(cube, records, model):
    constant = cube.cba.fit(records, bias=xr.full_like(cube.bio1, 7))
    assert_same_fit(constant, model)
    np.testing.assert_allclose(constant.predict(cube), model.predict(cube), atol=1e-6)
    with pytest.raises(XcbaError, match="cannot be negative"):
        cube.cba.fit(records, bias=-cube.bio1)


def test_bias_weights_the_background_and_stays_out_of_the_map(cube, records):
    model = cube.cba.fit(records, bias=cube.bio2 * 1)
    values, weights = flatten(cube)
    np.testing.assert_allclose(
        model.summary.background.mean, np.average(values, 0, weights * values[:, 1])
    )
    raw = model.predict(cube, "raw").values
    q = weights * np.exp(model.scale * values @ model.coef.values)
    np.testing.assert_allclose(raw[np.isfinite(raw)], q / q.sum(), rtol=1e-4)


@pytest.fixture(scope="module")
def seasons(cube):
    months = pd.date_range("2020-01-01", periods=12, freq="MS")
    wave = xr.DataArray(np.sin(np.arange(12) * np.pi / 6), {"time": months})
    swing = (wave * (cube.bio3 - cube.bio3.mean()) * 3).transpose("time", ...)
    layers = cube[["bio2"]].assign(bio1=cube.bio1 + swing).compute().chunk(time=5, x=50)
    return layers, records_on(layers, 1500, niche={"bio1": 0.008, "bio2": -0.01})


def test_time_matching_recovers_the_truth(seasons):
    layers, records = seasons
    late = records.assign(time=records.time + pd.Timedelta(days=27))
    model = layers.cba.fit(late, method="maxent", deduplicate=False)
    np.testing.assert_allclose(model.coef[["bio1", "bio2"]], [0.008, -0.01], rtol=0.15)
    values, weights = flatten(xr.broadcast(layers)[0].transpose("time", ...))
    np.testing.assert_allclose(model.summary.background.mean, weights @ values)
    assert model.predict(layers).dims == ("time", "y", "x")

    plain = layers.mean("time").cba.fit(records, method="maxent", deduplicate=False)
    assert xcba.jeffreys(plain.predict(layers, "raw"), model.predict(layers, "raw")) > 0.01
    assert abs(plain.coef["bio1"] - 0.008) > 2 * abs(model.coef["bio1"] - 0.008)


@pytest.mark.parametrize(
    "spell",
    [
        lambda t: {"eventDate": t.dt.strftime("%Y-%m-%dT10:00:00+09:00")},
        lambda t: {"Date": t.dt.strftime("%d/%m/%Y")},
        lambda t: {"date": t.dt.strftime("%m/%d/%y")},
        lambda t: {"date": t.dt.strftime("%d.%m.%Y 08:15")},
        lambda t: {"date": t.dt.strftime("%d-%b-%y")},
        lambda t: {"date": t.dt.strftime("%B %d, %Y")},
        lambda t: {"date": t.dt.strftime("%Y-%m")},
        lambda t: {"date": t.dt.strftime("%Y%m%d").astype(int)},
        lambda t: {"date": t.dt.strftime("%Y-%m-01/%d")},
        lambda t: {"date": (t - pd.Timestamp("1899-12-30")).dt.days},
        lambda t: {"date": t.dt.date, "time": "10:30"},
        lambda t: {"year": t.dt.year, "month": t.dt.month},
    ],
)
def test_spellings_of_dates(seasons, spell):
    layers, records = seasons[0], seasons[1][:40]
    written = records[["x", "y"]].assign(**spell(records.time + pd.Timedelta(days=20)))
    assert layers.cba.summarize(written).presences.equals(layers.cba.summarize(records).presences)


def test_dates_that_cannot_be_placed(seasons):
    layers, records = seasons[0], seasons[1][:5]
    doubtful = records.assign(time=records.time.dt.strftime("03/%m/%Y"))
    with pytest.raises(XcbaError, match="dayfirst=True"):
        layers.cba.summarize(doubtful)
    assert layers.cba.summarize(doubtful, dayfirst=True).presences.equals(
        layers.cba.summarize(records).presences
    )
    assert xcba.read_records(doubtful, time="time", dayfirst=False).time.dt.month.eq(3).all()
    with pytest.raises(XcbaError, match="no column of dates"):
        layers.cba.summarize(records[["x", "y"]])
    with pytest.warns(XcbaWarning, match="Dropped 4 of 5"):
        summary = layers.cba.summarize(
            records.assign(time=["2020", "2021-01-01", None, "2020-02-30", "2020-12-31"])
        )
    assert list(summary.records.status) == [
        "date spans several time steps",
        "outside the time steps",
        "no date",
        "no date",
        "kept",
    ]


def test_years_as_steps_and_other_dimensions(seasons):
    layers, records = seasons
    yearly = layers.assign_coords(time=np.arange(2001, 2013)).rename(time="year")
    found = yearly.cba.summarize(records[["x", "y"]].assign(year=2000 + records.time.dt.month))
    assert found.presences.equals(layers.cba.summarize(records).presences)
    with pytest.raises(XcbaError, match="isel"):
        layers.assign_coords(time=list("abcdefghijkl")).rename(time="scenario").cba.fit(records)


def test_tables_add_the_presences_that_they_lack():
    background, presence = tables()
    presence.iloc[:5] += 1
    joined = Summary.from_tables(background, presence)
    np.testing.assert_allclose(joined.background.mean, pd.concat([background, presence[:5]]).mean())
    assert Summary.from_tables(background, presence, add_presences=False).background.n_cells == 600


def test_tables_with_text_classes_and_gaps():
    background, presence = (t.assign(k=(t.a > 3).astype(int) + (t.a > 5)) for t in tables())
    expected = Summary.from_tables(background, presence, categorical="k").fit().predict(background)
    words = [t.assign(k=t.k.map({0: "sand", 1: "clay", 2: "peat"})) for t in (background, presence)]
    words[1].loc[60] = words[1].loc[0].replace(words[1].a[0], np.nan)
    with pytest.warns(XcbaWarning, match="1 on nodata"):
        model = Summary.from_tables(*words, categorical="k").fit()
    np.testing.assert_allclose(model.predict(words[0]), expected, atol=1e-7)
    assert "k=peat" in model.coef
    with pytest.raises(XcbaError, match="'k' are not numbers"):
        Summary.from_tables(*words)


@pytest.mark.filterwarnings("ignore:The map rests on only", "ignore:Dropped", "ignore:.*copies")
@pytest.mark.parametrize("how", ["tiles", "masks", "own records"])
@pytest.mark.parametrize("bias", [None, "effort"])
def test_merged_regions_equal_their_union(cube, records, how, bias, tmp_path):
    cube = cube.assign(soil=cube.bio1 // 40, effort=cube.bio2).where((cube.x > 20) | (cube.y < 45))
    edge = pd.DataFrame({"x": 30.0, "y": cube.y[::4]})
    records = pd.concat([edge, records], ignore_index=True)
    keywords = {"sample_size": 700, "categorical": "soil", "bias": bias}
    boxes = [(10, 20, 45, 50), (10, 20, 20, 45), (30, 50, 20, 50), (20, 30, 20, 50)]
    parts = []
    for k, (west, east, south, north) in enumerate(boxes):
        inside = (cube.x > west) & (cube.x < east) & (cube.y > south) & (cube.y < north)
        tile = cube.sel(x=slice(west, east), y=slice(north, south))
        own = (
            records.query("@west <= x < @east and @south < y <= @north")
            if how == "own records"
            else records
        )
        part = (
            cube.cba.summarize(own, mask=inside, tile=True, **keywords)
            if how == "masks"
            else tile.cba.summarize(own, tile=True, **keywords)
        )
        part.save(tmp_path / str(k))
        parts.append(xcba.load(tmp_path / str(k)))
    merged, whole = parts[0].merge(*parts[1:]), cube.cba.summarize(records, **keywords)
    assert merged.background.sample.equals(whole.background.sample)
    np.testing.assert_allclose(merged.background.cov, whole.background.cov, atol=1e-9)
    assert_same_fit(merged.fit(method="maxent"), whole.fit(method="maxent"))
    if how == "tiles":
        assert merged.records.equals(whole.records)
        assert_same_fit(cube.cba.fit(records, summary=merged, bias=bias), whole.fit())


def test_merging_refuses_what_does_not_add_up(cube):
    def part(start, stop, layers=cube, **keywords):
        return layers.isel(x=slice(start, stop)).cba.summarize(sample_size=10, **keywords)

    others = {
        "overlap": part(39, 80),
        "differ in 'seed'": part(40, 80, seed=1),
        "differ in 'layers'": part(40, 80, variables="bio1"),
        "not on the first one's grid": part(40, 80, cube.assign_coords(x=cube.x + 0.2)),
    }
    for message, other in others.items():
        with pytest.raises(XcbaError, match=message):
            part(0, 40).merge(other)
