"""Turn stored values into numbers, with NaN for what is missing."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
import xarray as xr

from xcba.arrays import Array, as_float
from xcba.errors import XcbaError, check_choice, warn

Nodata = float | Mapping[str, float | None] | None
DECLARED = ("_FillValue", "missing_value", "nodata")
PACKING = ("scale_factor", "add_offset")
VALIDITY = ("valid_range", "valid_min", "valid_max", "_Unsigned")
UNBOUNDED = (-np.inf, np.inf)
_WORTH_A_KERNEL = 2**18


@dataclass(frozen=True)
class Decoder:
    """Values that mean missing, and a scale and offset. NaN becomes `restore`, if that is set.

    Stored values outside `valid` are missing too. `integers` is the type that stored integers
    really have, where the format could not say so.
    """

    missing: tuple[float, ...] = ()
    scale: float = 1.0
    offset: float = 0.0
    restore: float | None = None
    valid: tuple[float, float] = UNBOUNDED
    integers: str | None = None

    def __call__(self, stored: Array, spare: bool = False) -> Array:
        """Decode a block, leaving the stored values as they are unless they are `spare`."""
        if self.integers:
            stored = stored.astype(self.integers)
        packed = (self.scale, self.offset) != (1, 0)
        values = stored * np.float64(self.scale) + self.offset if packed else as_float(stored)
        if self.restore is not None:
            values = np.where(np.isnan(values), self.restore, values)
        for value in self.missing:
            if spare and values is stored and _mark(values, value):
                continue
            # A float32 layer holds -9999.9 rounded, so compare in the stored type.
            with np.errstate(over="ignore"):
                hit = stored == (stored.dtype.type(value) if stored.dtype.kind == "f" else value)
                if stored.dtype == np.float64:
                    hit |= stored == np.float32(value)
            if spare:
                np.copyto(values, np.nan, where=hit)
            elif hit.any():
                values = np.where(hit, np.nan, values)
        if self.valid != UNBOUNDED:
            values = np.where((stored < self.valid[0]) | (stored > self.valid[1]), np.nan, values)
        return values


def _mark(values: Array, nodata: float) -> bool:
    """Mark gaps in place by a kernel, if the block is of its type and worth loading it for."""
    if values.dtype != np.float32 or values.size < _WORTH_A_KERNEL:
        return False
    from xcba.kernels import gaps

    with np.errstate(over="ignore"):
        gaps.mark(values.reshape(-1), *np.array([nodata, np.nan, -0.0], np.float32))
    return True


def numbers_in(value: object) -> list[float]:
    """Read an attribute's numbers, which some writers store as text."""
    if isinstance(value, str):
        return [float(n) for n in re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", value)]
    items = np.ravel(np.asarray(value)).tolist()
    return [
        n
        for v in items
        if v is not None
        for n in (numbers_in(v) if isinstance(v, str) else [float(v)])
    ]


def _integers(layer: xr.Variable) -> np.dtype | None:
    """Give the type that `_Unsigned` asks for, whether or not xarray has applied it."""
    stored = np.dtype(layer.encoding.get("dtype", layer.dtype))
    said = str(layer.attrs.get("_Unsigned", layer.encoding.get("_Unsigned"))).lower()
    kind = {("i", "true"): "u", ("u", "false"): "i"}.get((stored.kind, said))
    return np.dtype(f"{kind}{stored.itemsize}") if kind else None


def stated(layer: xr.Variable, key: str) -> list[float]:
    """Read an attribute that is given in the layer's stored type."""
    values, kind = numbers_in(layer.attrs.get(key, ())), _integers(layer)
    if kind is None:
        return values
    low, span = np.iinfo(kind).min, 256**kind.itemsize
    return [(v - low) % span + low if -span / 2 <= v < span else v for v in values]


def valid_range(layer: xr.Variable) -> tuple[float, float]:
    """Give CF's valid range, in the terms of the values that the variable holds now."""
    attrs, encoding = layer.attrs, layer.encoding
    ends = stated(layer, "valid_range")
    if len(ends) != 2:
        ends = [*stated(layer, "valid_min"), -np.inf][:1] + [*stated(layer, "valid_max"), np.inf][
            :1
        ]
    if tuple(ends) == UNBOUNDED or not ends[0] < ends[1]:
        return UNBOUNDED
    applied, pending = (
        [
            numbers_in(held.get(key, default))[0]
            for key, default in zip(PACKING, (1, 0), strict=True)
        ]
        for held in (encoding, attrs)
    )
    stored, found = np.dtype(encoding.get("dtype", layer.dtype)), np.array(ends)
    if stored.kind == "f":
        with np.errstate(over="ignore"):
            found = found.astype(stored).astype(float)
        if applied != [1, 0]:
            found = np.sort(found * applied[0] + applied[1])
            found += np.abs(found) * [-1e-6, 1e-6]
        return float(found[0]), float(found[1])
    if applied == pending == [1, 0] and np.ptp(found) <= 2 and (found % 0.5).any():
        # Such as -0.3 to 1, for an index that is stored times 10,000 with no scale_factor.
        return UNBOUNDED
    # CF gives the range as it is stored. NCEP's files and others give it unpacked, as floats.
    scale, offset = pending if applied == [1, 0] else applied
    kinds = {np.asarray(attrs[key]).dtype.kind for key in VALIDITY[:3] if key in attrs}
    if "f" in kinds and _is_unpacked(found, scale, offset, _integers(layer) or stored):
        found = np.sort((found - offset) / scale)
    # Half a step of slack keeps the ends themselves, however they are rounded.
    found = np.sort((np.round(found) + np.array([-0.5, 0.5])) * applied[0] + applied[1])
    return float(found[0]), float(found[1])


def _is_unpacked(ends: Array, scale: float, offset: float, stored: np.dtype) -> bool:
    """Of the two readings of a range in floats, take the one that keeps more stored values."""
    if stored.kind == "b" or not scale:
        return False
    limits = np.iinfo(stored)
    packed, unpacked = (
        np.ptp(e.clip(limits.min, limits.max)) for e in (ends, (ends - offset) / scale)
    )
    # Unpacked, a range that is truly in stored units would overflow the type many times.
    width = np.ptp(ends) / abs(scale)
    overflows = np.isfinite(width) and width > 4 * (limits.max - limits.min)
    return bool(unpacked > packed and not (overflows and (ends % 1 == 0).all()))


def _as_read(layer: xr.Variable) -> bool:
    """Say whether values are still the file's. Arithmetic keeps attributes that no longer hold."""
    encoding = layer.encoding
    return layer.dtype.kind in "iu" or ("dtype" in encoding and "rasterio_dtype" not in encoding)


def warn_of_range(name: str, layer: xr.Variable, extremes: Array) -> None:
    """Warn if a layer reaches past a valid range that could not be trusted."""
    low, high = valid_range(layer)
    inside = (extremes >= low) & (extremes <= high)
    if (
        not _as_read(layer)
        and not inside.all()
        and extremes.min() <= high
        and extremes.max() >= low
    ):
        warn(
            f"Layer {name!r} holds {extremes[~inside][0]:g}, outside its stated valid range of "
            f"{low:g} to {high:g}. The range was not applied, since the layer may have been "
            f"converted. Mask it with .where(), or pass nodata={{{name!r}: None}} if it is real."
        )


def overrides(nodata: Nodata, names: Collection[str]) -> dict[str, float | None]:
    """Spell ``nodata=`` out by layer."""
    if nodata is None:
        return {}
    given = dict(nodata) if isinstance(nodata, Mapping) else dict.fromkeys(names, nodata)
    for name, value in given.items():
        check_choice("layer in nodata=", name, names)
        if value is not None and not isinstance(value, Real):
            raise XcbaError(f"nodata for {name!r} must be a number or None, not {value!r}.")
    return {k: None if v is None or np.isnan(v) else float(v) for k, v in given.items()}


def decoder(name: str, layer: xr.Variable, chosen: Mapping[str, float | None]) -> Decoder:
    """Read a layer's attributes. What xarray has applied is in its encoding, and is not redone."""
    attrs, encoding = layer.attrs, layer.encoding
    done = [float(encoding.get(k, default)) for k, default in zip(PACKING, (1, 0), strict=True)]
    scale, offset = (
        default if key in encoding else float(np.ravel(attrs.get(key, default))[0])
        for key, default in zip(PACKING, (1.0, 0.0), strict=True)
    )
    declared = [value for key in DECLARED for value in stated(layer, key)]
    trusted = _as_read(layer) and chosen.get(name, 0) is not None
    integers = _integers(layer) if layer.dtype.kind in "iu" else None
    # Zarr v2 has one value for "never written" and for "missing", and it defaults to zero.
    zarr2 = "compressors" in encoding and "serializer" not in encoding
    zero_fill = zarr2 and attrs.get("_FillValue", encoding.get("_FillValue")) == 0
    restore = None
    if "packing" in encoding:
        done = list(encoding["packing"])
    if name in chosen:
        value = chosen[name]
        declared = [] if value is None else [value]
        if zero_fill and value != 0 and "_FillValue" in encoding:
            if np.dtype(encoding.get("dtype", float)).kind == "f":
                raise XcbaError(
                    f"xarray has already mixed the zeros of layer {name!r} with its gaps. Open "
                    "the store with xcba.open_layers(..., nodata=), or mask_and_scale=False."
                )
            restore = done[1]
    elif zero_fill:
        warn(
            f"Layer {name!r} has a Zarr fill_value of 0, so its true zeros count as missing. "
            f"Pass nodata={{{name!r}: None}} to keep them, or nodata={{{name!r}: 0}} if not."
        )
    missing = {value * done[0] + done[1] for value in declared if not np.isnan(value)}
    valid = valid_range(layer) if trusted else UNBOUNDED
    return Decoder(
        tuple(sorted(missing)),
        scale,
        offset,
        restore,
        valid,
        None if integers is None else integers.str,
    )
