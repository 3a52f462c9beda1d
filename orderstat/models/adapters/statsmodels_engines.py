"""Fitting arrays with statsmodels, for `fit_regression`. This module imports statsmodels, so it is loaded on demand."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from statsmodels.discrete.discrete_model import NegativeBinomialP
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_fprime

from ..._arrays import Array, gram
from ..._options import listing
from ...errors import ConvergenceError, DataError, quietly
from ...estimation.regression.cox import score_residuals
from ...estimation.regression.newton import inverse_root, maximise_one
from ...inference.model import Model, SecondOpinion
from .statsmodels_fit import from_statsmodels

_LINKS = {"log": "Log", "probit": "Probit", "cloglog": "CLogLog", "inverse": "InversePower"}


class Fitted(NamedTuple):
    model: Model
    further: Sequence[str]
    """The parameters after the coefficients."""
    notes: Sequence[str]
    scores: Callable[[], tuple[Array, Array]]
    """Each row's score without its weight, and the inverse information."""
    pearson: float = np.nan
    """A generalized linear model's sum of squared Pearson residuals."""


class _Weighted:
    """Gives the rows of a statsmodels model weights."""

    row_weights: Array
    loglikeobs: Callable[[Array], Array]

    def row_scores(self, params: Array) -> Array:
        raise NotImplementedError

    def loglike(self, params: Array) -> float:
        return float(self.row_weights @ self.loglikeobs(params))

    def score(self, params: Array) -> Array:
        return np.asarray(self.row_weights @ self.row_scores(params))

    def hessian(self, params: Array) -> Array:
        slopes = approx_fprime(params, self.score, epsilon=1e-5 * np.maximum(np.abs(params), 0.1), centered=True)
        return np.asarray((slopes + slopes.T) / 2)


class _Ordinal(_Weighted, OrderedModel):  # type: ignore[misc]
    def row_scores(self, params: Array) -> Array:
        """statsmodels' own differentiates numerically, once for each parameter."""
        count = self.exog.shape[1]
        cuts = self.transform_threshold_params(params)
        predictor = self.exog @ params[:count] + (0 if self.offset is None else self.offset)
        low, high = cuts[self.endog] - predictor, cuts[self.endog + 1] - predictor
        chance = np.maximum(self.prob(low, high), 1e-300)
        at_low, at_high = self.pdf(low) / chance, self.pdf(high) / chance
        # A threshold is the first one plus the exponentials of the later parameters up to its own.
        position = np.arange(len(params) - count)
        by_cuts = at_high[:, None] * (position <= self.endog[:, None]) - at_low[:, None] * (
            position < self.endog[:, None]
        )
        return np.hstack([self.exog * (at_low - at_high)[:, None], by_cuts * np.append(1, np.exp(params[count + 1 :]))])


class _NegativeBinomial(_Weighted, NegativeBinomialP):  # type: ignore[misc]
    def row_scores(self, params: Array) -> Array:
        return np.asarray(self.score_obs(params))


def generalized(
    x: Array, y: Array, trials: Array, weights: Array, offset: Array | None, family: str, link: str
) -> Fitted:
    kind = {"binomial": families.Binomial, "gamma": families.Gamma, "poisson": families.Poisson}[family]
    outcome = np.column_stack([y, trials - y]) if trials.max() > 1 else y
    with _fitting():
        source = GLM(outcome, x, kind(getattr(families.links, _LINKS[link])()), offset=offset, freq_weights=weights)
        is_bounded = (family, link) in (("binomial", "log"), ("gamma", "inverse"))
        start = _valid_maximum(source, weights * trials, offset, link) if is_bounded else None
        results = source.fit(start_params=start, maxiter=2 if is_bounded else 300, tol=1e-11)
        if family == "binomial" and not (is_bounded or results.converged):
            raise ConvergenceError(f"The {link} link gives no valid probabilities for these data. Leave link out.")
        notes = [f"The squared coefficient of variation is {results.scale:.4g}."] * (family == "gamma")
        by_row = x * (source.score_factor(results.params, scale=1) / weights)[:, None]
        scores = partial(_known, by_row, np.array(results.normalized_cov_params))
        pearson = (weights * trials) @ ((source.endog - results.mu) ** 2 / source.family.variance(results.mu))
        return Fitted(_model(results), (), notes, scores, float(pearson))


def _valid_maximum(source: Any, weights: Array, offset: Array | None, link: str) -> Array:
    """statsmodels does not halve its steps, so it leaves the range of means that these links can exceed."""
    x, y = source.exog, source.endog
    offset = np.zeros(len(y)) if offset is None else offset

    def local(theta: Array) -> tuple[float, Array, Array | None]:
        predictor = x @ theta + offset
        if (predictor <= 0 if link == "inverse" else predictor >= 0).any():
            return -np.inf, np.zeros_like(theta), None
        return source.loglike(theta, 1), source.score(theta, 1), inverse_root(-source.hessian(theta, 1))

    level = source.family.link(np.average(y, weights=weights)) - (offset.min() if link == "inverse" else offset.max())
    start = np.linalg.lstsq(x, np.full(len(y), level))[0]
    found = maximise_one(local, start, 100, 1e-14)
    if not found.converged:
        raise ConvergenceError(
            f"The {link} link has no estimates for these data that give every row a valid mean, as happens when a "
            "group has only events or none. Leave link out."
        )
    return np.asarray(found.theta)


def negative_binomial(x: Array, y: Array, weights: Array, offset: Array | None) -> Fitted:
    poisson = generalized(x, y, np.ones(len(y)), weights, offset, "poisson", "log")
    mean = np.exp(x @ poisson.model.theta + (0 if offset is None else offset))
    alpha = weights @ ((y - mean) ** 2 - y) / (weights @ mean**2)
    if alpha * np.average(mean, weights=weights) < 1e-3:  # the likelihood is largest at, or next to, alpha = 0
        return poisson._replace(notes=["The counts vary no more than a Poisson model allows, so this is that model."])
    if poisson.model.estimates.likelihood.at_infinity is not None:
        raise DataError(
            "A group has no events (separation), so the negative binomial model has no estimates. Use "
            "family='poisson', which allows both for that and for overdispersion, or merge categories."
        )
    with _fitting():
        source = _NegativeBinomial(y, x, p=2, offset=offset)
        source.row_weights = weights
        results = _maximised(source, np.append(poisson.model.theta, alpha), is_last_positive=True)
        note = f"The variance is mean + {results.params[-1]:.4g} * mean^2."
        return Fitted(_model(results), ["alpha"], [note], partial(_scores, source, np.array(results.params)))


def ordinal(x: Array, y: Array, weights: Array, offset: Array | None, link: str) -> Fitted:
    with _fitting():
        source = _Ordinal(y, x, offset=offset, distr=link)
        source.row_weights = weights
        cuts = source.distr.ppf(np.cumsum(np.bincount(y, weights))[:-1] / weights.sum())
        results = _maximised(source, np.concatenate([np.zeros(x.shape[1]), cuts[:1], np.log(np.diff(cuts))]))
        thresholds = (f"{own:.3f}" for own in source.transform_threshold_params(results.params)[1:-1])
        note = (
            "Positive coefficients mean higher categories. With all terms at their means, the thresholds are "
            f"{listing(thresholds)}."
        )
        names = [f"threshold {index}/{index + 1}" for index in range(1, len(cuts) + 1)]
        return Fitted(_model(results), names, [note], partial(_scores, source, np.array(results.params)))


def cox(x: Array, time: Array, events: Array, strata: Array | None, offset: Array | None) -> Fitted:
    with _fitting():
        results = PHReg(time, x, status=events, strata=strata, offset=offset, ties="efron").fit(maxiter=60)
        model = _model(results)
    predictor = x @ model.theta + (0 if offset is None else offset)
    note = f"There are {events.sum():,.0f} events. Hazards are taken to be proportional, and ties are Efron's."
    return Fitted(model, (), [note], partial(_cox_scores, x, predictor, time, events, strata, model.root))


def _cox_scores(
    x: Array, predictor: Array, time: Array, events: Array, strata: Array | None, root: Array
) -> tuple[Array, Array]:
    return score_residuals(x, predictor, time, events, strata), gram(root)


def _known(by_row: Array, bread: Array) -> tuple[Array, Array]:
    return by_row, bread


def _scores(source: Any, params: Array) -> tuple[Array, Array]:
    return source.row_scores(params), np.linalg.inv(-source.hessian(params))


def _maximised(source: Any, start: Array, *, is_last_positive: bool = False) -> Any:
    """statsmodels' results at the maximum. Its own optimisers stop early, or step to a negative dispersion."""
    source._transparams = False

    def local(params: Array) -> tuple[float, Array, Array | None]:
        if is_last_positive and params[-1] <= 0:
            return -np.inf, np.zeros_like(params), None
        values, vectors = np.linalg.eigh(np.nan_to_num(-source.hessian(params)))
        sizes = np.maximum(np.abs(values), 1e-12 * np.abs(values).max())
        return source.loglike(params), source.score(params), vectors / np.sqrt(sizes)

    found = maximise_one(local, start, 100, 1e-10)
    results = source.fit(start_params=found.theta, method="newton", maxiter=0, disp=False)
    results.mle_retvals["converged"] = bool(found.converged)
    return results


def _model(results: Any) -> Model:
    model = from_statsmodels(results)._model
    kept = [caution for caution in model.cautions if caution.kind in ("separation", "not converged")]
    return replace(model, cautions=kept, second_opinion=SecondOpinion())


@contextmanager
def _fitting() -> Iterator[None]:
    """The adapter checks convergence and separation itself, and says so in its own words."""
    with quietly(), warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            yield
        except (np.linalg.LinAlgError, ValueError) as error:
            if isinstance(error, ConvergenceError):
                raise
            raise ConvergenceError(
                "The model has no finite estimates, as happens when a term predicts the outcome perfectly (separation) "
                "or a group has no events. Merge categories, or use fewer terms."
            ) from error
