"""Fitted statsmodels models. statsmodels itself is imported only once one of its results arrives."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from .._arrays import Array, norms, triangular
from .._options import optional
from ..distributions.weights import checked_root
from ..errors import DataError, warn
from ..inference.fit import Fit
from ..inference.model import PEAK_TOLERANCE, Gaps, Model
from ..inference.null_simulation import NormalSampler
from ..language.compiling import unique_names
from .estimates import MOST_PARAMETERS, normal_model
from .fit_linear import single_factor
from .formulas import factor_levels
from .least_squares import design_gaps, linear_model
from .level_labels import LevelVocabulary

_WITH_LIKELIHOOD = {"GLM", "DiscreteModel", "GenericLikelihoodModel", "PHReg", "MixedLM"}


def from_statsmodels(results: Any) -> Fit:
    """Test hypotheses about a fitted statsmodels model.

    The fit's own rows, weights, offsets and covariance are used, and its choice of t or normal. Where the
    model has a likelihood and its covariance is not a robust one, restricted estimates maximise that
    likelihood, and `"lr"` and `"score"` are available.

    MNLogit's parameters are named `term[outcome]`. Of a mixed model, the fixed effects can be tested.

    Examples
    --------
    >>> import statsmodels.formula.api as smf, orderstat as ost
    >>> fitted = smf.ols("Salary ~ Degree + Gender", ost.datasets.salary()).fit()
    >>> from_statsmodels(fitted).test("Male > Female").verdict
    'established'
    """
    optional("statsmodels", "statsmodels")
    if not all(hasattr(results, name) for name in ("model", "params", "cov_params")):
        raise DataError(
            f"Expected the result of a statsmodels model's fit(), with a covariance, not {type(results).__name__}."
        )
    source = results.model
    if source.endog is None:
        raise DataError("This fit's data were removed, so its design cannot be checked. Use from_estimates.")
    kinds = {kind.__name__ for kind in type(source).__mro__}
    names, theta, cov = _estimates(results, kinds)
    spec = getattr(source.data, "model_spec", None) or getattr(source.data, "design_info", None)
    levels = factor_levels(spec)
    nobs = getattr(results, "nobs", None) or len(source.endog)
    nobs = round(float(getattr(source, "wnobs", nobs)))  # frequency weights count as rows
    df = getattr(results, "df_resid_inference", None) or results.df_resid if getattr(results, "use_t", False) else None
    title, covariance = f"statsmodels {type(source).__name__}", getattr(results, "cov_type", "nonrobust")
    model = normal_model(
        title, LevelVocabulary(names, levels), theta, checked_root(cov, "cov_params()", MOST_PARAMETERS), df, nobs
    )
    model = replace(
        model, gaps=_gaps(source, names, kinds), no_likelihood=f"{type(source).__name__} does not maximise one"
    )
    notes = [f"The estimates and their covariance ({covariance}) are the fitted model's, from {nobs:,} observations."]
    if "OrderedModel" in kinds:
        notes.append("As in statsmodels, each threshold after the first is the log of an increment.")
    own = getattr(results, "results_constrained", results)  # a constrained GLM keeps its status there
    if not (getattr(own, "mle_retvals", None) or {}).get("converged", getattr(own, "converged", True)):
        notes.append("statsmodels reports that this fit did not converge, so every result may be wrong. Refit it.")
        warn(notes[-1])
    model = replace(model, assumptions=notes)
    if "GEE" in kinds or not kinds & {*_WITH_LIKELIHOOD, "OLS", "WLS", "GLS"}:
        return Fit(model)
    if covariance != "nonrobust" or ("PHReg" in kinds and source.groups is not None):
        model = replace(model, no_likelihood="a robust or fixed-scale covariance does not come from one")
    elif "RegressionModel" in kinds:
        model = _least_squares(model, results, list(levels))
    else:
        model = _with_likelihood(model, results, kinds, levels)
    return Fit(replace(model, assumptions=notes))


def _estimates(results: Any, kinds: set[str]) -> tuple[tuple[str, ...], Array, Array]:
    source, theta = results.model, np.array(results.params, dtype=float)
    try:
        cov = np.array(results.cov_params(), dtype=float)
    except (ValueError, NotImplementedError) as error:
        raise DataError("This fit has no covariance matrix (it may be penalised). Refit it with fit().") from error
    if "MNLogit" in kinds:  # the covariance runs through one outcome's coefficients after another
        outcomes = [source._ynames_map[index] for index in range(1, theta.shape[1] + 1)]
        names = [f"{term}[{outcome}]" for outcome in outcomes for term in source.exog_names]
        theta = theta.ravel(order="F")
    else:
        labels = getattr(results.params, "index", None)
        names = list(getattr(source.data, "param_names", None) or source.exog_names) if labels is None else list(labels)
    if "MixedLM" in kinds:  # the rest are variances divided by the residual variance
        names, theta, cov = names[: source.k_fe], theta[: source.k_fe], cov[: source.k_fe, : source.k_fe]
    if theta.shape != (len(names),) or cov.shape != (len(names),) * 2 or not np.isfinite(theta).all():
        raise DataError(f"Cannot match this {type(source).__name__} fit's estimates to names. Use from_estimates.")
    return unique_names(names), theta, cov


def _gaps(source: Any, names: tuple[str, ...], kinds: set[str]) -> Gaps | None:
    """statsmodels fits a rank-deficient design without complaint, with numbers that mean nothing singly."""
    design = getattr(source, "wexog", getattr(source, "exog", None))
    if design is None or np.ndim(design) != 2:
        return None
    terms = [str(name) for name in source.exog_names or ()][: design.shape[1]]
    gaps = design_gaps(triangular(design), terms)[1] if len(terms) == design.shape[1] else None
    if gaps is None:
        return None
    if "MNLogit" in kinds:
        copies = len(names) // len(terms)
        return Gaps(np.kron(np.eye(copies), gaps.directions), list(gaps.reasons) * copies)
    return Gaps(
        np.array([np.array([name == term for term in terms]) @ gaps.directions for name in names]), gaps.reasons
    )


def _least_squares(model: Model, results: Any, factors: list[str]) -> Model:
    source = results.model
    x, y = np.array(source.wexog, dtype=float), np.array(source.wendog, dtype=float)
    groups = single_factor(np.asarray(source.exog), list(model.vocabulary.parameters), factors)
    constant = results.llf + len(y) * (np.log(2 * np.pi * results.ssr / len(y)) + 1) / 2
    own = linear_model(model.title, model.vocabulary, x, y, constant=float(constant), groups=groups)
    same = np.allclose(x @ own.theta, x @ model.theta, rtol=0, atol=1e-6 * np.sqrt(results.scale))
    if not same or own.estimates.df != results.df_resid or not np.isfinite(constant):
        return replace(model, no_likelihood="these are not the plain least-squares estimates")
    return replace(own, estimates=replace(own.estimates, df=model.estimates.df))


@dataclass(frozen=True, eq=False)
class _Likelihood:
    """The model's own likelihood, one parameter vector at a time."""

    source: Any

    def _parts(self, point: Array) -> tuple[float, Array]:
        return self.source.loglike(point), self.source.score(point)

    def _hessian(self, point: Array, root: Array) -> Array:
        return np.asarray(root.T @ self.source.hessian(point) @ root)

    def evaluate(self, theta: Array, which: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            value, gradient = self._parts(theta[0].copy())
        return np.array([value], dtype=float), np.ravel(gradient)[None]

    def information(self, theta: Array, root: Array, which: Array) -> Array:
        return -self._hessian(theta[0].copy(), root[0])[None]


@dataclass(frozen=True, eq=False)
class _GlmLikelihood(_Likelihood):
    has_scale: bool

    def _scale(self, point: Array) -> float:
        """The dispersion that maximises the likelihood at these coefficients."""
        source = self.source
        if not self.has_scale:
            return 1.0
        mean, weights = (
            source.predict(point),
            {"var_weights": source.var_weights, "freq_weights": source.freq_weights},
        )
        guess = source.family.deviance(source.endog, mean, **weights) / source.wnobs
        if type(source.family).__name__ != "Gamma" or not guess > 0:
            return float(guess)

        def loss(change: float) -> float:
            return -float(source.family.loglike(source.endog, mean, scale=guess * np.exp(change), **weights))

        return float(guess * np.exp(minimize_scalar(loss, bounds=(-3, 3), options={"xatol": 1e-10}).x))

    def _parts(self, point: Array) -> tuple[float, Array]:
        scale = self._scale(point)
        return self.source.loglike(point, scale=scale), self.source.score(point, scale=scale)

    def _hessian(self, point: Array, root: Array) -> Array:
        return np.asarray(root.T @ self.source.hessian(point, scale=self._scale(point), observed=False) @ root)


@dataclass(frozen=True, eq=False)
class _MixedLikelihood(_Likelihood):
    """Over the fixed effects and the square roots of the variance components.

    The gradient is numerical, because `MixedLM.score` works only with the fixed effects profiled out.
    """

    steps: Array

    def _parts(self, point: Array) -> tuple[float, Array]:
        from statsmodels.regression.mixed_linear_model import MixedLMParams

        def loglik(packed: Array) -> float:  # given a plain array, `loglike` assumes it has no fixed effects
            own = MixedLMParams.from_packed(packed, self.source.k_fe, self.source.k_re, use_sqrt=True, has_fe=True)
            return float(self.source.loglike(own, profile_fe=False))

        changes = [loglik(point + step) - loglik(point - step) for step in np.diag(self.steps)]
        return loglik(point), np.array(changes) / (2 * self.steps)

    def _hessian(self, point: Array, root: Array) -> Array:
        slopes = [self._parts(point + 1e-3 * step)[1] - self._parts(point - 1e-3 * step)[1] for step in root.T]
        curvature = np.array(slopes) @ root / 2e-3
        return np.asarray((curvature + curvature.T) / 2)


def _with_likelihood(model: Model, results: Any, kinds: set[str], levels: dict[str, list[Any]]) -> Model:
    source, plain, size = results.model, model, model.root.shape[1]
    likelihood = _Likelihood(source)
    if "GLM" in kinds:
        family = type(source.family).__name__
        has_scale = family in ("Gaussian", "Gamma", "InverseGaussian")
        fixed = isinstance(source.scaletype, float)
        if family == "Tweedie" or (fixed if has_scale else results.scale != 1):
            return replace(model, no_likelihood="a GLM with this family and scale has only a quasi-likelihood")
        likelihood, size = _GlmLikelihood(source, has_scale), size + has_scale
    elif "MixedLM" in kinds:
        if source.reml:
            return replace(model, no_likelihood="REML cannot compare fixed effects (refit with reml=False)")
        hidden = results.params_object.get_packed(use_sqrt=True, has_fe=False)
        names, size = model.vocabulary.parameters, size + len(hidden) + 1
        # The likelihood's search needs only a rough scale for the variance components.
        root = np.pad(model.root, (0, len(hidden)))
        root[len(names) :, -len(hidden) :] = np.diag(np.abs(hidden) + 0.1) / np.sqrt(source.n_groups)
        model = replace(
            model,
            vocabulary=LevelVocabulary(
                [*names, *(f"component {i}" for i in range(len(hidden)))], levels, range(len(names))
            ),
            estimates=replace(model.estimates, theta=np.append(model.theta, hidden)[None], root=root[None]),
            gaps=model.gaps and Gaps(np.pad(model.gaps.directions, ((0, len(hidden)), (0, 0))), model.gaps.reasons),
        )
        model = replace(model, sampler=NormalSampler(model.estimates))
        likelihood = _MixedLikelihood(source, 1e-4 * norms(root))
    gradient = likelihood.evaluate(model.estimates.theta, np.zeros(1))[1][0]
    if not norms(gradient @ model.root) ** 2 < PEAK_TOLERANCE:
        reason = "these estimates are not at its maximum (they are penalised or constrained, or the fit stopped early)"
        return replace(plain, no_likelihood=reason)
    return replace(
        model, estimates=replace(model.estimates, likelihood=likelihood), maximum_likelihood=True, n_parameters=size
    )
