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
"""The largest share that a formula's misfit to the expected values may add to the residual variance."""
_FEW_ROWS = 500
"""The number of rows below which whole studies without random terms are fitted quickly enough."""
_REACH = 0.1
"""The most that one standard error of a tested effect may move a row's predictor, without random terms. For two equal
arms of a Cox model, that is 100 events."""
_REACH_IF_MIXED = 0.15
"""The most that one standard error of a tested effect may move a row's predictor, with random terms."""
_MANY_DF = 20
"""The degrees of freedom from which one chi-square may stand for the errors of several variances."""
_TRUNCATION = 0.14
"""The largest error of a variance that is often estimated as 0, as a share of a tested effect's variance. Up to this,
those estimates of 0 cost under 2 points of power."""
_WIDEST_SPREAD = {"logit": 1.25, "probit": 0.7, "cloglog": 0.9, "log": 1.25}
"""The largest standard deviation of the random effects, on each link's scale."""
_WEIGHT_CHANGE = 0.61
"""The most that one standard deviation of the random effects may change the log of a row's working weight."""
_SAME_DF = 1.05
"""The ratio within which the comparisons' degrees of freedom are taken to be those of one error stratum."""


def is_accurate(fit: ExpectedFit, tested: Hypothesis, truth: Truth, request: Request, n_rows: float) -> bool:
    """Return whether the power of these comparisons follows from the expected fit, in a study of `n_rows`."""
    if fit.misfit > _MISFIT:
        return False
    is_normal = request.family.name == "gaussian"
    jacobian = straightened(tested.written).at(fit.model.theta)[1]
    if not request.is_mixed:
        return is_normal or (n_rows >= _FEW_ROWS and _reach(fit, jacobian, truth) <= _REACH)
    estimates = fit.model.estimates
    variances = norms(jacobian @ fit.model.root) ** 2
    errors_of_small_variances = np.einsum("rp,vpq,rq->r", jacobian, fit.near_zero, jacobian)
    if (errors_of_small_variances > _TRUNCATION * variances).any():
        return False
    jointly = estimates.degrees_of_freedom(jacobian[None, independent_rows(jacobian @ fit.model.root, 1e-7)])
    df = np.append(estimates.row_degrees(jacobian[None]), jointly)
    if is_normal:  # one chi-square is exact for one error stratum
        return bool(df.min() >= _MANY_DF or df.max() < _SAME_DF * df.min())
    return bool(df.min() >= _MANY_DF and _are_units_alike(truth) and _reach(fit, jacobian, truth) <= _REACH_IF_MIXED)


def _are_units_alike(truth: Truth) -> bool:
    """Return whether units hold so nearly the same information that average working weights stand for each."""
    distribution, spread = truth.distribution, truth.spread
    above, below = (distribution.variances(truth.predictor + sign * spread, truth.trials) for sign in (1, -1))
    is_narrow = spread.max() <= _WIDEST_SPREAD.get(distribution.link, np.inf)
    return bool(is_narrow and np.abs(np.log(above / below)).max() / 2 <= _WEIGHT_CHANGE)


def _reach(fit: ExpectedFit, jacobian: Array, truth: Truth) -> float:
    """Return the most that one standard error of a comparison moves any row's predictor, as a measure of skew."""
    directions = jacobian @ fit.root_of_rows
    moves = np.abs(fit.predictor_errors @ (directions / norms(directions)[:, None]).T).max()
    room = float(np.min(truth.distribution.room(truth.predictor)))
    # Under the inverse link the predictor has the outcome's unit; under any other, 1 is much.
    return float(moves / (room if truth.distribution.link == "inverse" else min(room, 1)))
