"""A machine runs one width of vector, so the other is tried here. LLVM splits what is too wide."""

import os
import subprocess
import sys

from xcba.kernels.simd import LANES

PROGRAM = """
import sys
from unittest import mock

import numba
import numpy as np

with mock.patch("llvmlite.binding.get_host_cpu_features") as features:
    features().flatten.return_value = sys.argv[1]
    from xcba.kernels.simd import LANES
from xcba.statistics.columns import Columns
from xcba.statistics.moments import measure

rng = np.random.default_rng(0)
for layers, rows, width in [(1, 1, 5), (3, 7, 24), (4, 3, 1024), (19, 5, 1500), (45, 2, 2100)]:
    values = rng.normal(50, 3, (layers, rows * width)).astype("f4")
    values[:, width // 3 : width // 2] = values[-1, 1::37] = np.nan
    weights = rng.uniform(0.5, 2, (rows, 1))
    found, flags = measure(Columns(values), weights)
    valid = np.isfinite(values).all(axis=0)
    kept, weights = values[:, valid].astype(float), np.repeat(weights, width)[valid]
    assert np.array_equal(flags, valid)
    assert np.array_equal([found.low, found.high], [kept.min(axis=1), kept.max(axis=1)])
    np.testing.assert_allclose(found.mean, np.average(kept, 1, weights), 1e-12)
    np.testing.assert_allclose(found.cov, np.cov(kept, aweights=weights, bias=True), 0, 1e-11)
print(LANES)
"""


def test_moments_match_numpy_at_the_other_width(tmp_path):
    features, other = ("+avx2", 4) if LANES == 8 else ("+avx512f", 8)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", PROGRAM, features]
    assert int(subprocess.check_output(command, env=environment)) == other
