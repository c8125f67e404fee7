import os

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import xcba
from tests.helpers import landscape, records_on
from xcba.datasets.cache import checksums, data_dir

pytest_plugins = ["tests.servers"]

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# No test may reach beyond loopback, or use the machine's credentials.
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true",
    AWS_ACCESS_KEY_ID="dummy",
    AWS_SECRET_ACCESS_KEY="dummy",
    # The servers share this process, so a GDAL call that keeps the GIL can stall them.
    GDAL_HTTP_LOW_SPEED_TIME="4",
    MPLBACKEND="agg",
    PROJ_NETWORK="OFF",
)
for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL"):
    os.environ.pop(name, None)
os.environ["no_proxy"] = os.environ["NO_PROXY"] = "127.0.0.1,localhost"


@pytest.fixture(scope="session")
def data():
    """The folder of public data. Tests never download it."""
    if not all((data_dir() / name).exists() for name in checksums()):
        stop = pytest.fail if os.environ.get("XCBA_REQUIRE_DATA") else pytest.skip
        stop("the public data are not in XCBA_DATA_DIR; `make data` fetches them")
    return data_dir()


@pytest.fixture(scope="session")
def cube():
    return landscape()


@pytest.fixture(scope="session")
def records(cube):
    return records_on(cube)


@pytest.fixture(scope="session")
def summary(cube, records):
    return cube.cba.summarize(records)


@pytest.fixture(scope="session")
def model(summary):
    return summary.fit()


@pytest.fixture(scope="session")
def community(cube):
    """Three species, and a fourth with one record."""
    niches = {"ant": {"bio1": 0.03}, "bee": {"bio2": -0.03}, "cat": {"bio3": 0.02}}
    tables = [
        xcba.datasets.virtual_species(cube, n, records=60).records.assign(species=name)
        for name, n in niches.items()
    ]
    return pd.concat([*tables, tables[0][:1].assign(species="dodo")], ignore_index=True)


@pytest.fixture(scope="session")
def models(cube, community):
    with pytest.warns(xcba.XcbaWarning, match="1 of 4 species"):
        return cube.cba.fit(community, species="species", features="lq")
