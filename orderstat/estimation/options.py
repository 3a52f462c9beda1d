"""The options about errors and rows that several families take, and the rules that tie them together."""

from typing import Any

from ..errors import DataError
from .family import Kind, Option
from .sandwich import ROBUST

ESTIMATOR = Option("estimator", Kind.TEXT, "ols or ml.", (None, "ols", "ml"))
CLUSTER = Option("cluster", Kind.COLUMN, "The column that identifies clusters.")
SAMPLE_WEIGHTS = Option("sample_weights", Kind.COLUMN, "The column of sampling weights.")
MISSING = Option("missing", Kind.TEXT, "drop (default), raise or fiml.", ("drop", "raise", "fiml"))


def resolve_variance(variance: str | None, cluster: Any, sample_weights: Any) -> str:
    """Clusters and sampling weights need a sandwich, so they make HC1 the default."""
    if variance is None:
        return "pooled" if cluster is None and sample_weights is None else "HC1"
    if cluster is not None and variance not in ("HC0", "HC1"):
        raise DataError(f"variance={variance!r} is not available with cluster. Leave variance out, or use 'HC0'.")
    if sample_weights is not None and variance not in ("pooled", *ROBUST):
        raise DataError(f"variance={variance!r} is not available with sample_weights. Leave variance out.")
    return variance


def resolve_estimator(estimator: str | None, *, needs_likelihood: bool) -> str:
    if estimator == "ols" and needs_likelihood:
        raise DataError("This model needs maximum likelihood. Leave estimator out, or use 'ml'.")
    return estimator or ("ml" if needs_likelihood else "ols")


def refuse_variances(variance: str, unavailable: tuple[str, ...]) -> None:
    if variance in unavailable:
        raise DataError(f"variance={variance!r} is not available for this model. Leave it out, or use 'HC1'.")
