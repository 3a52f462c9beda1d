"""Where a study's estimates may be drawn from their expected distribution, rather than fitted to drawn data.

The limits were chosen so that the two ways agree within 2 points of power in the designs of `make validate`.
"""

import numpy as np

from ..._arrays import Array, independent_rows, norms
from ...language.hypothesis import Hypothesis
from ...language.links import straightened
from ...models.regression import ExpectedFit, Request
from .truth import Truth

_MISFIT = 0.005
"""What a formula misses of the expected values may add this share to the residual variance."""
_FEW_ROWS = 500
"""Below this, whole studies without random terms are fitted quickly enough."""
_REACH = 0.1
_REACH_IF_MIXED = 0.15
"""One standard error of a tested effect may move a row's predictor this far. For two equal arms of a Cox model,
0.1 is 100 events."""
_MANY_DF = 20
_TRUNCATION = 0.14
"""Estimates of 0 for a variance cost under 2 points of power, if its error is at most this share of a tested one."""
_WIDE_SPREAD = 1.25
"""Of the random effects, on the scale of a logit or a logarithm."""


def is_accurate(fit: ExpectedFit, tested: Hypothesis, truth: Truth, request: Request, n_rows: float) -> bool:
    """Whether the power of these comparisons follows from the expected fit, in a study with so many rows."""
    if fit.misfit > _MISFIT:
        return False
    is_normal = request.family.name == "gaussian"
    jacobian = straightened(tested.written).at(fit.model.theta)[1]
    if not request.is_mixed:
        return is_normal or (n_rows >= _FEW_ROWS and _reach(fit, jacobian, truth) <= _REACH)
    estimates = fit.model.estimates
    variances = norms(jacobian @ fit.model.root) ** 2
    if (np.einsum("rp,vpq,rq->r", jacobian, fit.near_zero, jacobian) > _TRUNCATION * variances).any():
        return False
    jointly = estimates.degrees(jacobian[None, independent_rows(jacobian @ fit.model.root, 1e-7)])
    df = np.append(estimates.row_degrees(jacobian[None]), jointly)
    if is_normal:  # one chi-square is exact for one error stratum
        return bool(df.min() >= _MANY_DF or df.max() < 1.05 * df.min())
    is_mild = truth.spread.max() <= _WIDE_SPREAD or request.link == "inverse"
    return bool(df.min() >= _MANY_DF and is_mild and _reach(fit, jacobian, truth) <= _REACH_IF_MIXED)


def _reach(fit: ExpectedFit, jacobian: Array, truth: Truth) -> float:
    """The most that one standard error of a comparison moves any row's predictor. It measures the estimates' skew."""
    directions = jacobian @ fit.root_of_rows
    moves = np.abs(fit.predictor_errors @ (directions / norms(directions)[:, None]).T).max()
    return float(
        moves
        / min(np.min(truth.distribution.room(truth.predictor)), np.inf if truth.distribution.link == "inverse" else 1)
    )
