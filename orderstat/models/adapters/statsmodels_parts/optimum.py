"""Whether a statsmodels fit is at the maximum of an unpenalised likelihood. Its own flags often do not say."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from ...._arrays import Array, pseudo_inverse
from ....errors import Caution, DataError
from ..checks.cautions import OFF_PEAK, not_converged, penalised, stopped_short

_ITERATIVE = {"GLM", "DiscreteModel", "GenericLikelihoodModel", "PHReg", "_ConditionalModel"}
_UNPENALISED = "Refit the whole model with fit(), or select the terms on other data than you test with."


class NewtonStep(NamedTuple):
    """One step of Newton's method, from the estimates towards the maximum."""

    cov: Array
    """The inverse information, even if the fit's own covariance is robust."""
    step: Array
    decrement: float
    """The squared length of the step, in standard errors."""


def newton_step(results: Any, kinds: set[str]) -> NewtonStep | None:
    """Return the next Newton step, or `None` if the model has no iteratively maximised likelihood or no derivatives."""
    if "GEE" in kinds or not kinds & _ITERATIVE or getattr(results, "normalized_cov_params", None) is None:
        return None
    source = object.__new__(type(results.model))
    vars(source).update(vars(results.model), _transparams=False)  # or a count model's dispersion is a logarithm
    theta = np.array(results.params, dtype=float).ravel(order="F")
    cov = np.asarray(results.normalized_cov_params, dtype=float)
    try:
        with np.errstate(all="ignore"):
            if "GLM" in kinds:
                cov = cov * results.scale
            elif "PHReg" in kinds and is_clustered_cox(results):
                cov = pseudo_inverse(-source.hessian(theta))
            score = np.ravel(source.score(theta, scale=results.scale) if "GLM" in kinds else source.score(theta))
    except NotImplementedError:
        return None
    if cov.shape != (len(score),) * 2 or not (np.isfinite(score).all() and np.isfinite(cov).all()):
        return None
    return NewtonStep(cov, cov @ score, abs(float(score @ cov @ score)))


def is_clustered_cox(results: Any) -> bool:
    """Tell whether a Cox fit has clustered errors.

    Before statsmodels 0.15, only the model has `groups`, and those of its latest fit. So the covariance tells.
    """
    if hasattr(results, "groups"):
        return results.groups is not None
    with np.errstate(all="ignore"):
        information = -results.model.hessian(np.asarray(results.params))
        try:
            return not np.allclose(np.diag(np.linalg.inv(information)), np.diag(results.cov_params()), 1e-6, 0)
        except np.linalg.LinAlgError:
            return getattr(results.model, "groups", None) is not None


def penalty_cautions(results: Any) -> list[Caution]:
    """Refuse a fit whose penalty chose its terms, or left it without errors; warn about one that only shrinks them."""
    source: Any = getattr(results, "model", None)
    kinds = {
        kind.__name__ for instance in (getattr(results, "_results", results), source) for kind in type(instance).__mro__
    }
    # A mixed model has no flag for it, but its fit_regularized leaves out what fit() sets.
    if "RegularizedResults" in kinds or ("MixedLMResults" in kinds and not hasattr(results, "reml")):
        raise DataError(f"This result of fit_regularized has no valid standard errors. {_UNPENALISED}")
    is_regularized = _is_regularized(results, kinds)
    has_penalty = "PenalizedMixin" in kinds and np.any(source.pen_weight) and np.any(getattr(source, "alpha", 1))
    if not (is_regularized or has_penalty):
        return []
    if dropped := int((np.asarray(results.params) == 0).sum()):
        raise DataError(
            f"A penalty, as in fit_regularized, set {dropped} coefficient(s) to exactly 0. The errors ignore that "
            f"selection, so tests would reject far too often. {_UNPENALISED}"
        )
    return [penalised("Use fit() in place of fit_regularized().") if is_regularized else penalised()]


def _is_regularized(results: Any, kinds: set[str]) -> bool:
    """Tell whether a result that has standard errors comes from `fit_regularized`."""
    is_lasso = any(kind.startswith("L1") for kind in kinds)
    is_penalised_gee = "GEEResults" in kinds and not hasattr(results, "score_norm")  # only fit() sets that
    return bool(getattr(results, "regularized", False) or is_lasso or is_penalised_gee)


def convergence_cautions(results: Any, newton: NewtonStep | None) -> list[Caution]:
    """Return a caution if the fit says that it did not converge, or if it lies noticeably short of its solution."""
    fitted = getattr(results, "results_constrained", results)  # a constrained GLM keeps its status there
    if not np.all((getattr(fitted, "mle_retvals", None) or {}).get("converged", getattr(fitted, "converged", True))):
        return [not_converged("statsmodels")]
    if (remaining := _remaining_step(results)) is not None:
        distance = np.sqrt(remaining @ pseudo_inverse(np.asarray(results.cov_params())) @ remaining)
        text = (
            f"statsmodels stopped about {distance:.2g} standard errors short of the solution, so every result may be "
            "wrong. Refit with more iterations."
        )
        return [Caution("not converged", text)] if distance**2 >= OFF_PEAK else []
    if newton is None or newton.decrement < OFF_PEAK:
        return []
    fix = "Put the predictors on similar scales, or refit with method='newton'."
    return [stopped_short("statsmodels", newton.decrement, fix)]


def _remaining_step(results: Any) -> Array | None:
    """Return the step from the estimates of a robust or quantile regression to its solution.

    Neither keeps a flag of convergence. It is `None` for other models, and for a quantile regression that has settled.
    """
    source = results.model
    if type(source).__name__ == "RLM" and results.scale > 0:  # Newton's step, with the average slope of psi
        residuals = np.asarray(results.resid) / results.scale
        working = results.scale * source.M.psi(residuals) / np.mean(source.M.psi_deriv(residuals))
        return np.asarray(source.pinv_wexog @ working)
    if type(source).__name__ != "QuantReg":
        return None
    path = results.history["params"]
    has_settled = len(path) > 1 and np.abs(path[-1] - path[-2]).max() <= 1e-6  # statsmodels' default tolerance
    if has_settled:
        return None
    with warnings.catch_warnings():  # its objective has no curvature, so the iterations are run further
        warnings.simplefilter("ignore")
        further = type(source)(source.endog, source.exog).fit(q=results.q, max_iter=len(path) + 1000)
    return np.asarray(further.params - np.asarray(results.params))
