"""Separation: a binary or count model whose likelihood rises without end as some coefficients grow."""

from typing import Any

import numpy as np
from scipy.optimize import linprog

from ...._arrays import Array, as_divisor, norms, pseudo_inverse, thin_root
from ..checks.cautions import OFF_PEAK
from .optimum import NewtonStep

_ALMOST_EXACT = 5e-3
"""The residual below which a row may be among the separated ones. It only picks the rows that are searched."""
_VAST_ERROR = 100
"""The standard error of a linear predictor beyond which a fit is taken to be separated; a rule of thumb."""
_STILL_MOVING = 0.5
"""The range of the predictors' changes in one more Newton step beyond which a converged fit is taken to be separated.
At a finite maximum it is 0, and under separation about 1."""
_VAST_DIRECTION = 50
"""The standard error beyond which a direction of a separated fit's parameters is taken to be an infinite one; a rule of
thumb."""


def _is_binary(source: Any, kinds: set[str]) -> bool:
    return type(getattr(source, "family", None)).__name__ == "Binomial" or bool(kinds & {"Logit", "Probit"})


def is_separated(results: Any, kinds: set[str], newton: NewtonStep | None) -> bool:
    """Tell whether some direction raises the fit of some rows and lowers that of none (Albert and Anderson 1984)."""
    source = results.model
    is_binary = _is_binary(source, kinds)
    is_count = type(getattr(source, "family", None)).__name__ in ("Poisson", "NegativeBinomial") or "Poisson" in kinds
    if not (is_binary or is_count):
        return _has_symptoms(results, kinds, newton)
    y = np.asarray(source.endog, dtype=float)
    x = np.asarray(source.exog, dtype=float)
    if x.shape[1] != np.size(results.params):
        return False
    # The direction in which a row's predictor can grow without end while its fit improves.
    side = np.where(y == 0, -1.0, 0.0)
    if is_binary:
        side[y == 1] = 1.0
    # Only rows that are already fitted almost perfectly can be among those separated.
    with np.errstate(all="ignore"):
        suspect = (side != 0) & (np.abs(y - np.ravel(source.predict(np.asarray(results.params)))) < _ALMOST_EXACT)
    if not suspect.any():
        return False
    x = x / as_divisor(np.abs(x).max(axis=0))
    _, singular, axes = np.linalg.svd(np.linalg.qr(np.vstack([x[~suspect], np.zeros(x.shape[1])]), mode="r"))
    rank = int((singular > 1e-9 * singular.max()).sum())
    free = axes[rank:]  # directions that leave the other rows as they are
    if not len(free):
        return False
    gains = np.unique(side[suspect, None] * x[suspect] @ free.T, axis=0)
    best = linprog(-gains.sum(axis=0), A_ub=-gains, b_ub=np.zeros(len(gains)), bounds=(-1, 1))
    some_row_gains = best.success and (gains @ best.x).max() > 1e-6
    return bool(some_row_gains)


def _has_symptoms(results: Any, kinds: set[str], newton: NewtonStep | None) -> bool:
    """Tell whether a model that cannot be searched for separation, such as an ordinal or Cox model, shows its signs.

    They are a linear predictor with a vast standard error, or one that still moves where the likelihood is flat.
    """
    if not kinds & {"DiscreteModel", "OrderedModel", "PHReg", "_ConditionalModel"}:
        return False
    x = np.asarray(results.model.exog, dtype=float)
    count = x.shape[1]
    if np.linalg.matrix_rank(x / as_divisor(norms(x.T))) < count:
        return False
    cov = np.asarray(results.cov_params()) if newton is None else newton.cov
    step = newton.step if newton is not None and newton.decrement < OFF_PEAK else np.zeros(len(cov))
    first = int(getattr(results.model, "k_inflate", 0))  # the parameters of excess zeros come first
    starts = range(0, len(cov), count) if "MNLogit" in kinds else [first]
    blocks = [slice(start, start + count) for start in starts]
    centred = x - x.mean(axis=0)
    predictor_variances = (((centred @ cov[block, block]) * centred).sum(axis=1) for block in blocks)
    has_vast_errors = any((variances > _VAST_ERROR**2).any() for variances in predictor_variances)
    return has_vast_errors or any(np.ptp(x @ step[block]) > _STILL_MOVING for block in blocks)


def likelihood_root(source: Any, kinds: set[str], root: Array) -> Array:
    """Return a root of the covariance that the estimates would have if all rows had the same expected outcome.

    Where that has no simple form, it is the fit's `root` with its vast directions cut down to size.
    """
    if not kinds & {"GLM", "GEE", "Logit", "Probit", "Poisson"}:
        left, singular, _ = np.linalg.svd(root, full_matrices=False)
        return np.asarray(left * np.where(singular > _VAST_DIRECTION, 0.5, singular))
    y = np.asarray(source.endog, dtype=float)
    x = np.asarray(source.exog, dtype=float)
    weights = np.broadcast_to(getattr(source, "iweights", 1.0) * getattr(source, "n_trials", 1.0), len(y))
    mean = (weights @ y + 0.5) / (weights.sum() + 1)
    variance = mean * (1 - mean) if _is_binary(source, kinds) else mean
    return thin_root(pseudo_inverse(variance * x.T @ (weights[:, None] * x)))
