"""The options about errors and rows that several families take, and the rules that tie them together."""

from collections.abc import Mapping
from typing import Any

from ..errors import DataError
from .family import Kind, Option

ESTIMATOR = Option("estimator", Kind.TEXT, "ols or ml.", (None, "ols", "ml"))
CLUSTER = Option("cluster", Kind.COLUMN, "The column that identifies clusters.")
SAMPLE_WEIGHTS = Option("sample_weights", Kind.COLUMN, "The column of sampling weights.")
FREQUENCIES = Option("frequencies", Kind.COLUMN, "The column that says how often each row counts.")
MISSING = Option("missing", Kind.TEXT, "drop (default), raise or fiml.", ("drop", "raise", "fiml"))


ROBUST = ("HC0", "HC1", "HC2", "HC3", "CR2")
WITH_LEVERAGE = ("HC2", "HC3", "CR2")


def resolve_variance(variance: str | None, cluster: Any, sample_weights: Any, *, has_leverage: bool = True) -> str:
    """Return the variance estimator to use, and refuse one that does not suit the clusters or weights.

    Clusters and sampling weights need a sandwich. The best ones need the leverages of a regression.
    """
    if variance is None:
        if cluster is None and sample_weights is None:
            return "pooled"
        if not has_leverage:
            return "HC1"
        return "HC3" if cluster is None else "CR2"
    if cluster is not None and variance not in ("HC0", "HC1", "CR2"):
        raise DataError(f"variance={variance!r} is not available with cluster. Leave variance out, or use 'HC0'.")
    if cluster is None and variance == "CR2":
        raise DataError("variance='CR2' is for clusters. Name them with cluster, or use 'HC3'.")
    if sample_weights is not None and variance not in ("pooled", *ROBUST):
        raise DataError(f"variance={variance!r} is not available with sample_weights. Leave variance out.")
    return variance


def resolve_estimator(estimator: str | None, *, needs_likelihood: bool) -> str:
    """Return "ols" or "ml", and refuse least squares for a model that needs a likelihood."""
    if estimator == "ols" and needs_likelihood:
        raise DataError("This model needs maximum likelihood. Leave estimator out, or use 'ml'.")
    return estimator or ("ml" if needs_likelihood else "ols")


def refuse_variances(variance: str, unavailable: tuple[str, ...]) -> None:
    if variance in unavailable:
        raise DataError(f"variance={variance!r} is not available for this model. Leave it out, or use 'HC1'.")


def has_cluster_df(options: Mapping[str, Any]) -> bool:
    """Return whether clusters give a fit degrees of freedom even under maximum likelihood.

    They do not where HC0 or HC1 is asked for by name.
    """
    return options.get("cluster") is not None and options.get("variance") in (None, "CR2")
