"""Whether a sandwich without a small-sample correction rests on too few clusters or rows."""

from collections.abc import Iterable

import numpy as np

from ..._arrays import Array, as_divisor
from ...errors import Caution

FEW_CLUSTERS = 30
"""The number below which clusters count as few, for cautions and for the wild bootstrap's weights. A higher one would
catch more errors that are too small, and warn on more sound fits."""
_FEW_EFFECTIVE = 12
"""The effective number of clusters or rows below which an error gets a caution. A higher one would warn on milder
imbalance."""


def _effective_units(influence: Array, cluster: Array | None) -> float:
    """Return Carter, Schnepel and Steigerwald's (2017) effective number of clusters.

    `influence` is each row's weight in an estimate. Without clusters, each row counts as one.
    """
    shares = influence**2 if cluster is None else np.bincount(cluster, influence**2)
    shares = shares / as_divisor(shares.max())
    return float(shares.sum() ** 2 / as_divisor(shares @ shares))


def few_units(
    influences: Iterable[tuple[str, Array]], cluster: Array | None, fix: str, unit: str = "clusters"
) -> list[Caution]:
    """Return a caution if some estimate's error rests on too few effective clusters or rows.

    `influences` has each estimate's name, and each row's weight in it.
    """
    units, name = min(
        ((_effective_units(influence, cluster), name) for name, influence in influences),
        key=lambda pair: pair[0],
        default=(np.inf, ""),
    )
    if units >= _FEW_EFFECTIVE:
        return few_clusters(None if cluster is None else int(cluster.max()) + 1, fix, unit)
    unit = "equally weighted rows" if cluster is None else f"equal {unit}"
    return [_too_few(f"The error of {name} rests on the equivalent of only {units:.0f} {unit}", fix)]


def few_clusters(count: int | None, fix: str, unit: str = "clusters") -> list[Caution]:
    """Return a caution if there are too few clusters, judged by their number alone."""
    return [] if count is None or count >= FEW_CLUSTERS else [_too_few(f"There are only {count} {unit}", fix)]


def _too_few(cause: str, fix: str) -> Caution:
    return Caution("few units", f"{cause}, so these errors and p-values may be much too small. {fix}")


def needs_caution(variance: str, cluster: Array | None, weights: Array | None) -> bool:
    """Return whether this sandwich has to be checked for too few effective units.

    Clusters and weights can leave few in any sample, which only CR2 and HC3 allow for.
    """
    return variance in ("HC0", "HC1", "HC2") and (cluster is not None or weights is not None)


def advice(cluster: Array | None, *, has_leverage: bool) -> str:
    """Return the sentence that says how to get a sandwich with a small-sample correction."""
    better = "HC3" if cluster is None else "CR2"
    if has_leverage:
        return f"Leave variance out, to get {better}."
    return f"Confirm the result with observed variables and missing='drop', which get {better}."
