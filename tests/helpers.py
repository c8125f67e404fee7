"""Small inputs, and answers worked out without xcba."""

from collections import Counter

import numpy as np
import pandas as pd
import rasterio
import xarray as xr
from scipy.optimize import minimize
from scipy.special import logsumexp
from zarr.storage import WrapperStore

import xcba


def landscape(shape=(60, 80), layers=3, chunks=(25, 30), **options):
    return (
        xcba.datasets.virtual_landscape(shape, layers=layers, **options)
        .compute()
        .chunk(dict(zip("yx", chunks, strict=True)))
    )


def records_on(cube, count=80, **options):
    return xcba.datasets.virtual_species(cube, records=count, **options).records


def flatten(cube):
    """Give the valid cells' values, and their weights by the cosine of latitude."""
    values = np.stack(
        [v.transpose(..., "y", "x").values.ravel() for v in cube.values()], axis=1
    ).astype(float)
    first = next(iter(cube.values())).transpose(..., "y", "x")
    weights = np.broadcast_to(np.cos(np.radians(cube.y.values))[:, None], first.shape).ravel()
    valid = np.isfinite(values).all(axis=1)
    return values[valid], weights[valid] / weights[valid].sum()


def optimum(background, weights, presence, gamma, summed, tau):
    """Minimise F with SciPy, on α split into its positive and negative parts."""
    mean = weights @ background
    sd = np.sqrt(weights @ (background - mean) ** 2)
    z, seen = (background - mean) / sd, (presence - mean) / sd
    cov, p = (z * weights[:, None]).T @ z, z.shape[1]
    penalty = tau * seen.std(axis=0, ddof=1) / np.sqrt(len(seen))

    def objective(parts):
        alpha, power = parts[:p] - parts[p:], 1 + gamma
        if summed:
            scores = z @ (power * alpha)
            k = logsumexp(scores, b=weights)
            level, slope = k / power, (weights * np.exp(scores - k)) @ z
        else:
            level, slope = power * alpha @ cov @ alpha / 2, power * cov @ alpha
        excess = seen @ alpha - level
        loss = -np.expm1(gamma * excess).mean() / gamma if gamma else -excess.mean()
        gradient = -np.exp(gamma * excess) @ (seen - slope) / len(seen)
        return loss + penalty @ (parts[:p] + parts[p:]), np.concatenate(
            [penalty + gradient, penalty - gradient]
        )

    options = {"ftol": 1e-16, "gtol": 1e-11, "maxiter": 5000, "maxcor": 30}
    found = minimize(
        objective, np.zeros(2 * p), jac=True, bounds=[(0, None)] * 2 * p, options=options
    )
    return found.fun, (found.x[:p] - found.x[p:]) / sd


def assert_same_fit(found, expected, tolerance=1e-9):
    assert found.summary.background.n_cells == expected.summary.background.n_cells
    assert len(found.summary.presences) == len(expected.summary.presences)
    assert abs(found.objective - expected.objective) < tolerance


def write_raster(path, values, like, *, names=None, driver="GTiff", **options):
    """Write bands on a cube's grid, with rasterio alone."""
    values = np.asarray(values).reshape(-1, *np.shape(values)[-2:])
    scale = options.pop("scale", None)
    profile = {"crs": like.rio.crs, "transform": like.rio.transform(recalc=True)} | options
    count, height, width = values.shape
    with rasterio.open(
        path, "w", driver, width, height, count, dtype=values.dtype, **profile
    ) as out:
        out.write(values)
        if names:
            out.descriptions = names
        if scale:
            out.scales, out.offsets = [scale[0]] * count, [scale[1]] * count
    return path


def write_layers(folder, cube, suffix=".tif", **options):
    folder.mkdir(exist_ok=True, parents=True)
    for name, layer in cube.items():
        write_raster(
            folder / f"{name}{suffix}", layer.fillna(-9999).values, cube, nodata=-9999, **options
        )
    return folder


def tables(seed=0, n=600, m=60, p=4):
    """Make a skewed, correlated background, and presences from it."""
    rng = np.random.default_rng(seed)
    values = rng.gamma(4, size=(n, p)) + rng.normal(size=(n, 1))
    liking = np.exp(values[:, :2] @ [0.3, -0.4])
    background = pd.DataFrame(values, columns=list("abcdefgh")[:p])
    return background, background.iloc[rng.choice(n, m, p=liking / liking.sum())].reset_index(
        drop=True
    )


class CountingStore(WrapperStore):
    """Counts the reads of each chunk of the layers."""

    reads = Counter()  # noqa: RUF012 (shared by the copies that zarr makes)

    async def get(self, key, prototype, byte_range=None):
        if key.startswith("bio") and "/c/" in key:
            self.reads[key] += 1
        return await super().get(key, prototype, byte_range)


def counted(cube, path):
    from zarr.storage import LocalStore

    cube.to_zarr(path)
    opened = xr.open_zarr(CountingStore(LocalStore(path, read_only=True)))
    CountingStore.reads.clear()
    return opened, CountingStore.reads
