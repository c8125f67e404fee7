"""Species distribution models on grids too big for memory.

Importing xcba gives every xarray Dataset a ``cba`` accessor: start with ``ds.cba.fit(records)``.
"""

import rioxarray as _rioxarray  # noqa: F401 (maps have .rio)

from xcba import accessor as _accessor  # noqa: F401 (registers ds.cba)
from xcba import datasets
from xcba.combining import average, jeffreys
from xcba.errors import XcbaError, XcbaWarning
from xcba.evaluate.metrics import auc
from xcba.io.layers import open_layers
from xcba.io.records import read_records
from xcba.io.write import write
from xcba.loading import load
from xcba.model import Model
from xcba.modelset import ModelSet
from xcba.summary import Summary
from xcba.version import __version__

__all__ = [
    "Model",
    "ModelSet",
    "Summary",
    "XcbaError",
    "XcbaWarning",
    "__version__",
    "auc",
    "average",
    "datasets",
    "jeffreys",
    "load",
    "open_layers",
    "read_records",
    "write",
]
