"""Robust and clustered covariances from the contributions of single rows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array, norms, square_root
from .._options import choice
from ..errors import DataError
from ..inference.model import Gaps

ROBUST = ("HC0", "HC1", "HC2", "HC3")
_CHUNK = 16_384


def resolve_variance(variance: str | None, others: tuple[str, ...], cluster: Any, sample_weights: Any) -> str:
    """Clusters and sampling weights need a sandwich, so they make HC1 the default."""
    choice("variance", variance, (None, *others, *ROBUST))
    if variance is None:
        return "pooled" if cluster is None and sample_weights is None else "HC1"
    if cluster is not None and variance not in ("HC0", "HC1"):
        raise DataError(f"variance={variance!r} is not available with cluster. Leave variance out, or use 'HC0'.")
    if sample_weights is not None and variance not in ("pooled", *ROBUST):
        raise DataError(f"variance={variance!r} is not available with sample_weights. Leave variance out.")
    return variance


def inflation(variance: str, leverage: Array, rank: int, clustered: bool) -> Array | float:
    """The factor on each residual that corrects for the fit's shrinking it (MacKinnon and White 1985)."""
    if variance == "HC1":
        return float(np.sqrt((len(leverage) - clustered) / (len(leverage) - rank)))
    if variance == "HC0":
        return 1.0
    return np.asarray(np.maximum(1 - leverage, 1e-12) ** (-0.5 if variance == "HC2" else -1.0))


def meat_root(scores: Callable[[slice], Array], rows: int, cluster: Array | None) -> Array:
    """A factor of the summed outer products of the scores, by row or by cluster."""
    total: Any = 0
    for start in range(0, rows, _CHUNK):
        part = slice(start, start + _CHUNK)
        block = scores(part)
        if cluster is None:
            total = total + block.T @ block
        else:
            total = np.zeros((cluster.max() + 1, block.shape[1])) if start == 0 else total
            np.add.at(total, cluster[part], block)
    return square_root(total if cluster is None else total.T @ total * len(total) / (len(total) - 1))


def blind_spots(
    basis: Callable[[Array], Array], leverage: Array, cluster: Array | None, bread: Array, known: Gaps | None
) -> Gaps | None:
    """Add the directions that one row, or one cluster, determines alone.

    Its residuals are 0 there whatever the errors were, so a sandwich would report no variance.
    `basis` gives rows of the design in orthonormal coordinates, which `bread` takes to parameters.
    """
    unit = np.arange(len(leverage)) if cluster is None else cluster
    found = [np.zeros((0, bread.shape[1]))]
    for candidate in np.flatnonzero(np.bincount(unit, leverage) > 1 - 1e-8):
        _, singular, directions = np.linalg.svd(basis(np.flatnonzero(unit == candidate)), full_matrices=False)
        found.append(directions[singular**2 > 1 - 1e-8])
    blind = bread @ np.vstack(found).T
    if not blind.size:
        return known
    blind[np.abs(blind) < 1e-9 * norms(bread)[:, None]] = 0
    cause, fix = ("row", "use variance='pooled'") if cluster is None else ("cluster", "each group needs several")
    reasons = [f"Robust errors cannot be estimated for what rests on a single {cause}: {fix}."] * blind.shape[1]
    return (
        Gaps(blind, reasons)
        if known is None
        else Gaps(np.hstack([known.directions, blind]), [*known.reasons, *reasons])
    )


def describe(variance: str, cluster: Array | None, cluster_name: Any, weights_name: Any) -> list[str]:
    """The assumptions about the errors, as sentences for a report."""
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
    return lines
