"""The errors that null simulation adds to fitted values, and the rows that it draws."""

import math

import numpy as np

from ..._arrays import Array
from ...inference.sampling import Errors


def unshrunk(residuals: Array, leverage: Array) -> Array:
    """Return `e / sqrt(1 - h)`, which has the variance of the errors; NaN for a row that the fit passes through."""
    has_residual = leverage < 1 - 1e-8
    return np.where(has_residual, residuals / np.sqrt(np.maximum(1 - leverage, 1e-8)), np.nan)


def draw_errors(errors: Errors, rng: np.random.Generator, rows: Array, residuals: Array, sd: Array) -> Array:
    """Draw an error for each entry of `rows`, which are `(draws, n)` indices into `residuals` and `sd`."""
    if errors == "wild":
        return np.asarray(_at(np.nan_to_num(residuals), rows) * (2 * coin_flips(rng, rows.shape).view(np.int8) - 1))
    if errors == "residuals":
        pool = (residuals / sd)[np.isfinite(residuals)]
        standard = rng.choice((pool - pool.mean()) / pool.std(), size=rows.shape)
    elif callable(errors):
        standard = errors(rng, rows.size).reshape(rows.shape)
    else:
        standard = rng.standard_normal(rows.shape)
    return np.asarray(standard * _at(sd, rows))


def coin_flips(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Draw fair Bernoulli values, eight from each random byte."""
    count = math.prod(shape)
    return np.unpackbits(np.frombuffer(rng.bytes(count // 8 + 1), np.uint8), count=count).reshape(shape).view(bool)


def _at(values: Array, rows: Array) -> Array:
    """Return `values[rows]`, without copying what all draws share."""
    return np.asarray(values.take(rows if rows.strides[0] else rows[:1]))


def resample(
    rng: np.random.Generator, cell: Array, cluster: Array | None, size: int, across_cells: bool
) -> tuple[Array, Array | None]:
    """Draw `(size, n)` row indices with replacement, and return them with their new clusters, if any.

    Clusters are drawn whole, one replication at a time. Single rows stay in their cell, unless `across_cells`.
    """
    if across_cells and cluster is None:
        return rng.integers(len(cell), size=(size, len(cell))), None
    unit = cell if cluster is None else cluster
    order = np.argsort(unit, kind="stable")
    lengths = np.bincount(unit)
    starts = np.cumsum(lengths) - lengths
    if cluster is None:
        return order[starts[unit] + rng.integers(lengths[unit], size=(size, len(cell)))], None
    chosen = rng.integers(len(lengths), size=len(lengths))
    drawn = np.repeat(np.arange(len(chosen)), lengths[chosen])
    within = np.arange(len(drawn)) - (np.cumsum(lengths[chosen]) - lengths[chosen])[drawn]
    return order[starts[chosen][drawn] + within][None], drawn
