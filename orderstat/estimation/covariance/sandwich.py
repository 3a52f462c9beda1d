"""Robust and clustered covariances from the contributions of single rows.

A sandwich is `bread @ meat @ bread`: the bread is the inverse information, and the meat the summed outer products of
the scores. A "unit" is what is independent of the rest: a cluster if there are any, else a row.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import Array, apply, dots, norms, square_root
from ...inference.model import Gaps, Method

_CHUNK = 16_384
"""The number of rows whose scores are held at once. More would take fewer passes, and more memory."""
_MOST_PAIRS = 10**7
"""The most products of pairs of columns that are formed so that a batch takes one matrix product. They cost memory."""


def inflation(variance: str, leverage: Array, rows: int, rank: int) -> Array | float:
    """Return the factor on each residual in the sandwiches HC0 to HC3 (MacKinnon and White 1985).

    For the leverage `h`, it is `(1 - h)^(-1/2)` in HC2, and `1 / (1 - h)` in HC3.
    """
    if variance == "HC0":
        return 1.0
    if variance == "HC1":
        return hc1_factor(rows, rank, clustered=False)
    remainder = np.maximum(1 - leverage, 1e-12)
    return np.asarray(1 / np.sqrt(remainder) if variance == "HC2" else 1 / remainder)


def hc1_factor(rows: int, rank: int, clustered: bool) -> float:
    """Return HC1's factor on a residual: the root of `n / (n - p)`, or with clusters Stata's `(n - 1) / (n - p)`."""
    return float(np.sqrt((rows - 1 if clustered else rows) / max(rows - rank, 1)))


def weighted_products(weights: Array, left: Array, right: Array) -> Array:
    """Return `left' diag(w) right` for a batch of weights. The columns are `(1 or batch, rows, columns)`."""
    if len(weights) > 1 and left.size * right.shape[2] <= _MOST_PAIRS:
        return apply(pairs(left, right).mT, weights).reshape(len(weights), left.shape[2], right.shape[2])
    return np.array([left[i % len(left)].T @ (right[i % len(right)] * w[:, None]) for i, w in enumerate(weights)])


def quadratic_forms(matrices: Array, x: Array) -> Array:
    """Return `x' M x` for a batch of matrices `M` and each row of `x`, which is `(1 or batch, rows, columns)`."""
    if len(matrices) > 1 and x.size * x.shape[2] <= _MOST_PAIRS:
        return apply(pairs(x, x), matrices.reshape(len(matrices), -1))
    return dots(x @ matrices, x)


def pairs(left: Array, right: Array) -> Array:
    """Return each row's products of every column of `left` with every column of `right`."""
    return np.asarray(left[..., :, None] * right[..., None, :]).reshape(*left.shape[:2], left.shape[2] * right.shape[2])


def meat_root(scores: Callable[[slice], Array], rows: int, cluster: Array | None) -> Array:
    """Return a factor of the meat, which `G` clusters multiply by `G / (G - 1)`.

    `scores` is read in chunks to save memory.
    """
    if cluster is None:
        blocks = (scores(part) for part in _chunks(rows))
        return square_root(np.asarray(sum(block.T @ block for block in blocks)))
    totals = np.zeros((cluster.max() + 1, scores(slice(1)).shape[1]))
    for part in _chunks(rows):
        np.add.at(totals, cluster[part], scores(part))
    count = len(totals)
    return square_root(totals.T @ totals * count / (count - 1))


def _chunks(rows: int) -> list[slice]:
    return [slice(start, start + _CHUNK) for start in range(0, rows, _CHUNK)]


def with_single_unit_gaps(
    basis: Callable[[Array], Array], leverage: Array, cluster: Array | None, bread: Array, known: Gaps | None
) -> Gaps | None:
    """Add to the `known` gaps the directions that one unit determines alone.

    Its residuals are 0 there whatever the errors were, so a sandwich would report no variance.
    `basis` gives rows of the design in orthonormal coordinates, which `bread` takes to parameters.
    """
    unit = np.arange(len(leverage)) if cluster is None else cluster
    single_unit_axes = [np.zeros((0, bread.shape[1]))]
    full_leverage = 1 - 1e-8  # up to rounding
    for candidate in np.flatnonzero(np.bincount(unit, leverage) > full_leverage):
        _, singular, axes = np.linalg.svd(basis(np.flatnonzero(unit == candidate)), full_matrices=False)
        single_unit_axes.append(axes[singular**2 > full_leverage])
    directions = bread @ np.vstack(single_unit_axes).T
    if not directions.size:
        return known
    is_rounding = np.abs(directions) < 1e-9 * norms(bread)[:, None]
    directions[is_rounding] = 0
    cause = "row: use variance='pooled'" if cluster is None else "cluster: each group needs several"
    reasons = [f"Robust errors cannot be estimated for what rests on a single {cause}."] * directions.shape[1]
    if known is None:
        return Gaps(directions, reasons)
    return Gaps(np.hstack([known.directions, directions]), [*known.reasons, *reasons])


def describe(variance: str, cluster: Array | None, cluster_name: Any, weights_name: Any) -> list[str]:
    """Return the assumptions about the errors, as sentences for a report."""
    sentences = {
        "pooled": "One residual variance is assumed for all observations.",
        "by_cell": "Each cell has its own residual variance.",
        "common": "All variances and covariances are assumed equal across cells.",
    }
    lines = [sentences.get(variance, f"Standard errors are robust to unequal variances ({variance}).")]
    if cluster is not None:
        lines = [f"Standard errors allow for the {cluster.max() + 1:,} clusters of {cluster_name} ({variance})."]
    if weights_name is not None:
        kind = "inversely proportional to their variances" if variance == "pooled" else "as sampling weights"
        lines.append(f"Rows are weighted by {weights_name}, taken {kind}.")
    return list(map(Method, lines))
