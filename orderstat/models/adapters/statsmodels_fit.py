"""Fitted statsmodels models. statsmodels itself is imported only once one of its results arrives."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array, as_divisor, thin_root, triangular
from ..._options import MOST_PARAMETERS, listing, optional
from ...distributions.weights import checked_root
from ...errors import Caution, DataError
from ...estimation.abilities import POOLED
from ...estimation.checks.events import OVERDISPERSION_HINT, Dispersion
from ...estimation.checks.groups import group_sizes, with_groups
from ...estimation.checks.residuals import design_shape
from ...estimation.checks.separation import with_separation
from ...estimation.names.marginal_means import PREDICTORS, FormulaVocabulary, untransformed
from ...estimation.regression.aliasing import design_gaps
from ...estimation.regression.linear_model import (
    Regression,
    pooled_model,
    single_factor,
    with_hc3,
)
from ...estimation.simulation.normal import normal_model
from ...inference.estimates import Likelihood
from ...inference.fit import Fit, with_cautions
from ...inference.model import Gaps, Method, Model, SecondOpinion
from ...language.compiling import unique_names
from .checks.clusters import semidefinite
from .statsmodels_parts import separation
from .statsmodels_parts.clusters import with_clusters
from .statsmodels_parts.likelihood import with_likelihood
from .statsmodels_parts.margins import LazyMargins, standardizer
from .statsmodels_parts.mixed import with_random_effects
from .statsmodels_parts.optimum import convergence_cautions, is_clustered_cox, newton_step, penalty_cautions
from .statsmodels_parts.outcome import CountPartVocabulary, cox_cautions, has_regression_of_zeros, with_outcome

_LINKS = {
    **{name: name for name in ("logit", "probit", "cloglog", "log")},
    **dict.fromkeys(("poisson", "negativebinomial", "negativebinomialp", "generalizedpoisson"), "log"),
    "inversepower": "inverse",
    "inversesquared": "inverse square",
}
_WITH_LIKELIHOOD = {"GLM", "DiscreteModel", "GenericLikelihoodModel", "PHReg", "OLS", "WLS", "GLS"}
_FEW_IMPUTATIONS = Caution(
    "few imputations",
    "The covariance is pooled over imputations and taken as known. With few imputations the p-values are too small: "
    "use at least 50, or give MICE's results to orderstat.pool.",
)


@with_cautions
def from_statsmodels(results: Any) -> Fit:
    """Test hypotheses about a fitted statsmodels model.

    The fit's own rows, weights, offsets and covariance are used, and its choice of t or normal. Where the
    model has a likelihood and its covariance is not a robust one, restricted estimates maximise that
    likelihood, and `"lr"` and `"score"` are available.

    MNLogit's parameters are named `term[outcome]`. Of a mixed model, the fixed effects can be tested.
    Nothing that is later done to the statsmodels objects changes the `Fit`.

    Returns
    -------
    Fit
        Call its `test`, `estimate`, `bounds` or `compare`; its `names` are what a hypothesis may mention.

    Examples
    --------
    >>> import statsmodels.formula.api as smf, orderstat as ost
    >>> fitted = smf.ols("Salary ~ Degree + Gender", ost.datasets.salary()).fit()
    >>> from_statsmodels(fitted).test("Male > Female").verdict
    'established'
    """
    optional("statsmodels", "statsmodels")
    penalties = penalty_cautions(results)
    source = _source(results)
    is_imputed = type(results).__name__ in ("MICEResults", "MIResults")
    kinds = {kind.__name__ for kind in type(source).__mro__}
    names, theta, cov = _estimates(results, source, kinds)
    levels = _factor_levels(source)
    covariance = _covariance_type(results, kinds)
    nobs = _observations(results, source, covariance)
    df = _residual_df(results)
    newton = None if is_imputed or penalties else newton_step(results, kinds)
    is_separated = not is_imputed and separation.is_separated(results, kinds, newton)
    root, repairs = _covariance_root(cov, covariance, is_separated=is_separated)

    margins = LazyMargins(source, names)
    kind_of_names = CountPartVocabulary if has_regression_of_zeros(source, kinds) else FormulaVocabulary
    vocabulary = kind_of_names(names, levels, margins, _link(source, kinds))
    model = normal_model(f"statsmodels {type(source).__name__}", vocabulary, theta, root, df, nobs)
    model = model.described(assumptions=_assumptions(kinds, covariance), analysis=_analysis(source, names))
    cautions = penalties if penalties or is_separated else convergence_cautions(results, newton)
    model = replace(model, gaps=_gaps(source, names, kinds), cautions=cautions + repairs)
    if is_imputed:
        model = model.noting(cautions=[_FEW_IMPUTATIONS])
        return Fit(model.with_methods(no_likelihood=POOLED.no_likelihood))

    if is_separated:
        likelihood = Likelihood(at_infinity=(theta, separation.likelihood_root(source, kinds, root)))
        model = replace(model, estimates=replace(model.estimates, likelihood=likelihood))
    model = _with_likelihood_and_units(model, results, kinds, covariance, list(levels))
    if not is_separated:
        model = _with_dispersion(model, results, covariance)
    model = replace(model, extension=standardizer(results, kinds, covariance))
    model = _with_scale_in_words(model, source, kinds)
    model = _with_checks_of_rows(model, source, kinds, margins.factors(source, levels), covariance, nobs)
    if is_separated:
        model = with_separation(model, "Merge categories, or refit without a robust covariance.")
    return Fit(model)


def _source(results: Any) -> Any:
    """Return the statsmodels model that holds the fit's data, and refuse a result that has none."""
    if not all(hasattr(results, name) for name in ("model", "params", "cov_params")):
        raise DataError(
            f"Expected the result of a statsmodels model's fit(), with a covariance, not {type(results).__name__}."
        )
    source = results.model.results_list[0].model if type(results).__name__ == "MICEResults" else results.model
    if getattr(source, "endog", None) is None or not hasattr(source, "data"):
        raise DataError(
            "This fit's data are not there, so its design cannot be checked. Call from_statsmodels before "
            "remove_data(), or use from_estimates."
        )
    return source


def _assumptions(kinds: set[str], covariance: str) -> list[str]:
    """Return the notes on where the estimates come from, and on how an ordinal model's thresholds are written."""
    notes: list[str] = [Method(f"The estimates and their covariance ({covariance}) are the fitted model's.")]
    if "OrderedModel" in kinds:
        notes.append("As in statsmodels, each threshold after the first is the log of an increment.")
    return notes


def _with_likelihood_and_units(
    model: Model, results: Any, kinds: set[str], covariance: str, factors: list[str]
) -> Model:
    """Return the model with any likelihood, and with what follows from its random effects or its clusters."""
    if "MixedLM" in kinds:
        return with_random_effects(model, results)
    model = _with_any_likelihood(model, results, kinds, covariance, factors)
    return with_clusters(model, results, kinds, covariance)


def _with_scale_in_words(model: Model, source: Any, kinds: set[str]) -> Model:
    """Return the model with the words for its outcome and for the scale of its estimates."""
    return model.described(
        outcome=_outcome(source, kinds),
        ratio_of=_ratio_of(source, kinds),
        predictor=PREDICTORS.get(_link(source, kinds) or "", "linear predictor"),
    )


def _with_checks_of_rows(
    model: Model, source: Any, kinds: set[str], factors: dict[str, tuple[list[str], Array]], covariance: str, nobs: int
) -> Model:
    """Return the model with what was observed, and the cautions on its outcome, tied times and groups."""
    model = with_outcome(model, source, kinds, factors)
    if "PHReg" in kinds:
        model = model.noting(cautions=cox_cautions(source, covariance == "cluster"))
    if nobs != len(source.endog):  # a row stands for several
        return model
    return with_groups(model, {name: group_sizes(*factor) for name, factor in factors.items()}, has_fiml=False)


def _covariance_root(cov: Array, covariance: str, *, is_separated: bool) -> tuple[Array, list[Caution]]:
    """Return a root of the covariance, and a caution if negative eigenvalues had to be removed from it."""
    # statsmodels' sandwiches are symmetric only up to rounding; under separation, rounding is all that is left.
    repairs: list[Caution] = []
    if covariance == "cluster" and not is_separated:
        cov, repairs = semidefinite(cov)
    else:
        cov = (cov + cov.T) / 2
    if is_separated and np.isfinite(cov).all():
        return thin_root(cov), repairs
    return checked_root(cov, "cov_params()", MOST_PARAMETERS), repairs


def _link(source: Any, kinds: set[str]) -> str | None:
    """Return the link between the linear predictor and the expected outcome, or `None` if no link alone gives it."""
    name = type(source.family.link if hasattr(source, "family") else source).__name__.lower().replace("_", "")
    if name == "identity" or kinds & {"RegressionModel", "MixedLM", "RLM"}:
        return untransformed(str(source.endog_names))[1]
    return _LINKS.get(name)


def _ratio_of(source: Any, kinds: set[str]) -> str:
    """Return what an exponentiated difference is a ratio of, such as "odds" or "rate"; or "" if it is no ratio."""
    if "PHReg" in kinds:
        return "hazard"
    if "OrderedModel" in kinds:
        return "odds" if source.distr.name == "logistic" else ""
    family = type(getattr(source, "family", None)).__name__
    if _outcome(source, kinds) == str(source.endog_names):  # the estimates are on the outcome's scale
        return ""
    by_log = {"Binomial": "risk", "Poisson": "rate", "NegativeBinomial": "rate", "NoneType": "rate"}.get(family, "mean")
    return {"logit": "odds", "log": by_log}.get(_link(source, kinds) or "", "")


def _outcome(source: Any, kinds: set[str]) -> str:
    """Return the outcome's name, marked as the linear predictor where the estimates are on the scale of a link."""
    name = getattr(source, "endog_names", None)
    name = str(name[0] if isinstance(name, list) else name or "")
    link = type(getattr(getattr(source, "family", None), "link", None)).__name__
    is_outcome_scale = kinds & {"RegressionModel", "MixedLM", "RLM"} or link == "Identity"
    return name if is_outcome_scale or not name else f"{name} (linear predictor)"


def _with_any_likelihood(model: Model, results: Any, kinds: set[str], covariance: str, factors: list[str]) -> Model:
    """Return the model with the likelihood that suits its kind, or with the reason why it has none."""
    if "GEE" in kinds or not kinds & _WITH_LIKELIHOOD:
        return model.with_methods(no_likelihood=f"none is available for {type(results.model).__name__}")
    if covariance != "nonrobust":
        return model.with_methods(no_likelihood="a robust or fixed-scale covariance does not come from one")
    if "RegressionModel" in kinds:
        return _least_squares(model, results, factors)
    return with_likelihood(model, results, kinds)


def _with_dispersion(model: Model, results: Any, covariance: str) -> Model:
    """Return the model with a second opinion or a caution if its counts vary more than their distribution allows."""
    source = results.model
    family = type(getattr(source, "family", source)).__name__
    trials = getattr(source, "n_trials", 1) * getattr(source, "var_weights", 1)
    has_fixed_alpha = family == "NegativeBinomial" and hasattr(source, "family")
    is_checked = family == "Poisson" or has_fixed_alpha or (family == "Binomial" and np.max(trials) > 1)
    if not is_checked or covariance != "nonrobust" or results.df_resid <= 0:
        return model
    dispersion = _pearson_dispersion(results, family, trials, has_fixed_alpha=has_fixed_alpha)
    # For a response of two columns, statsmodels' scale='X2' leaves the trials out.
    has_two_columns = np.max(getattr(source, "n_trials", 1)) > 1
    fix = f"scale={dispersion.ratio:.4g} and use_t=True" if has_two_columns else "scale='X2' and use_t=True"
    if has_two_columns and str(source.scaletype).lower() == "x2" and not np.isclose(results.scale, dispersion.ratio):
        text = (
            f"statsmodels' scale of {results.scale:.3g} ignores the numbers of trials, so the standard errors are too "
            f"small. Refit with {fix}."
        )
        return model.noting(cautions=[Caution("overdispersion", text)])
    if results.scale != 1 or dispersion.pvalue >= OVERDISPERSION_HINT:
        return model
    return _with_quasi_opinion(model, dispersion, fix, has_fixed_alpha=has_fixed_alpha)


def _with_quasi_opinion(model: Model, dispersion: Dispersion, fix: str, *, has_fixed_alpha: bool) -> Model:
    """Return the model with quasi-likelihood errors as its second opinion, and a caution if overdispersion is clear."""
    root = np.sqrt(dispersion.ratio) * model.root
    quasi = partial(normal_model, "", model.vocabulary, model.theta, root, dispersion.df, model.description.nobs)
    model = replace(model, second_opinion=SecondOpinion(quasi, f"a GLM with {fix}", str(dispersion)))
    if not dispersion.is_clear:
        return model
    advice = (
        "Estimate alpha, with statsmodels' negativebinomial" if has_fixed_alpha else f"Refit it as a GLM with {fix}"
    )
    text = f"{dispersion}, so its p-values are too small. {advice}."
    return model.noting(cautions=[Caution("overdispersion", text)])


def _pearson_dispersion(results: Any, family: str, trials: Any, *, has_fixed_alpha: bool) -> Dispersion:
    """Return the dispersion of a count or binomial model: Pearson's chi-square over the residual degrees of freedom."""
    source = results.model
    mean = source.predict(np.asarray(results.params))
    variance = mean * (1 - mean) if family == "Binomial" else mean
    words = "a binomial" if family == "Binomial" else "a Poisson"
    if has_fixed_alpha:
        variance = source.family.variance(mean)
        words = f"a negative binomial (alpha fixed at {source.family.alpha:.4g})"
    pearson = np.sum(getattr(source, "freq_weights", 1) * trials * (source.endog - mean) ** 2 / as_divisor(variance))
    return Dispersion(pearson / results.df_resid, results.df_resid, words)


def _residual_df(results: Any) -> Any:
    """Return the degrees of freedom of the fit's t tests, or `None` if its tests are normal."""
    if not getattr(results, "use_t", False):
        return None
    return getattr(results, "df_resid_inference", None) or results.df_resid


def _covariance_type(results: Any, kinds: set[str]) -> str:
    if "PHReg" in kinds and is_clustered_cox(results):
        return "cluster"
    return str(getattr(results, "cov_type", "nonrobust"))


def _observations(results: Any, source: Any, covariance: str) -> int:
    """Return the number of observations, in which frequency weights count as rows.

    So do a binomial table's trials, where the fit takes them as independent.
    """
    if hasattr(source, "endog_orig"):  # ordinal and nominal GEE have a row for each threshold
        return len(source.endog_orig)
    if not hasattr(source, "n_trials"):
        return round(float(getattr(results, "nobs", None) or len(source.endog)))
    counts = source.freq_weights
    if type(source.family).__name__ == "Binomial" and covariance == "nonrobust" and results.scale == 1:
        are_trials = np.allclose(source.var_weights, np.round(source.var_weights))
        counts = counts * source.n_trials * (source.var_weights if are_trials else 1)
    return round(float(np.sum(counts)))


def _factor_levels(source: Any) -> dict[str, list[Any]]:
    """Return the levels of each categorical factor, from patsy's description of a design or from formulaic's."""
    spec: Any = getattr(source.data, "model_spec", None) or getattr(source.data, "design_info", None)
    if hasattr(spec, "factor_infos"):
        return {factor.name(): list(info.categories) for factor, info in spec.factor_infos.items() if info.categories}
    states = getattr(spec, "encoder_state", {})
    return {str(name): list(state["categories"]) for name, (_, state) in states.items() if "categories" in state}


def _estimates(results: Any, source: Any, kinds: set[str]) -> tuple[tuple[str, ...], Array, Array]:
    """Return the parameters' names, their estimates and their covariance; for a mixed model, the fixed effects'."""
    theta = np.array(results.params, dtype=float)
    try:
        cov = np.array(results.cov_params(), dtype=float)
    except (ValueError, NotImplementedError) as error:
        raise DataError(
            "This fit has no covariance matrix. Put the predictors on similar scales, merge categories whose outcomes "
            "are all alike, and refit it."
        ) from error
    if "MNLogit" in kinds:  # the covariance runs through one outcome's coefficients after another
        outcomes = [source._ynames_map[index] for index in range(1, theta.shape[1] + 1)]
        names = [f"{term}[{outcome}]" for outcome in outcomes for term in source.exog_names]
        theta = theta.ravel(order="F")
    else:
        labels = getattr(results.params, "index", None)
        if labels is None:
            labels = getattr(source.data, "param_names", None) or getattr(source, "exog_names", None) or ()
        names = list(labels)
    if "MixedLM" in kinds:  # the rest are variances divided by the residual variance
        names = names[: source.k_fe]
        theta = theta[: source.k_fe]
        cov = cov[: source.k_fe, : source.k_fe]
    if theta.shape != (len(names),) or cov.shape != (len(names),) * 2 or not np.isfinite(theta).all():
        raise DataError(f"Cannot match this {type(source).__name__} fit's estimates to names. Use from_estimates.")
    return unique_names(names), theta, cov


def _gaps(source: Any, names: tuple[str, ...], kinds: set[str]) -> Gaps | None:
    """Return the directions of the parameters that a rank-deficient design leaves open, or `None` if there are none.

    statsmodels fits such a design without complaint, with numbers that mean nothing singly.
    """
    design = getattr(source, "wexog", getattr(source, "exog", None))
    if design is None or np.ndim(design) != 2:
        return None
    terms = [str(name) for name in source.exog_names or ()]
    if kinds & {"HurdleCountModel", "GenericZeroInflated"}:  # the parameters of the zeros come first
        terms = [name for name in terms if not name.startswith(("zm_", "inflate_"))]
    terms = terms[: design.shape[1]]
    gaps = design_gaps(triangular(design), terms)[1] if len(terms) == design.shape[1] else None
    if gaps is None:
        return None
    if "MNLogit" in kinds:
        copies = len(names) // len(terms)
        return Gaps(np.kron(np.eye(copies), gaps.directions), list(gaps.reasons) * copies)
    prefixes = ["", "zm_"] if "HurdleCountModel" in kinds else [""]
    places = [np.array([[name == prefix + term for term in terms] for name in names]) for prefix in prefixes]
    return Gaps(np.hstack([place @ gaps.directions for place in places]), list(gaps.reasons) * len(prefixes))


def _least_squares(model: Model, results: Any, factors: list[str]) -> Model:
    """Return the model refitted by least squares here, which gives it a likelihood and a second opinion.

    If that does not reproduce statsmodels' fit, the model is returned without a likelihood.
    """
    source = results.model
    x = np.array(source.wexog, dtype=float)
    y = np.array(source.wendog, dtype=float)
    rows = np.asarray(source.exog)[-len(y) :]  # GLSAR's whitening uses up the first rows
    groups = single_factor(rows, list(model.vocabulary.parameters), factors)
    # What the weights or the whitening add to the log-likelihood.
    constant = results.llf + len(y) * (np.log(2 * np.pi * results.ssr / len(y)) + 1) / 2
    regression = Regression.of(x, y, model.vocabulary.parameters)
    has_same_fit = np.allclose(x @ regression.coefficients, x @ model.theta, rtol=0, atol=1e-6 * np.sqrt(results.scale))
    if not has_same_fit or regression.x.df != results.df_resid or not np.isfinite(constant):
        return model.with_methods(no_likelihood="these are not the plain least-squares estimates")
    title = model.description.title
    is_weighted = not np.array_equal(x, rows)
    refitted = pooled_model(
        title, model.vocabulary, regression, "ols", groups, float(constant), is_weighted=is_weighted
    )
    refitted = replace(refitted, estimates=replace(refitted.estimates, df=model.estimates.df))
    shape = design_shape(rows, regression.residuals)
    refitted = replace(
        refitted, second_opinion=shape.second_opinion(with_hc3(refitted, regression), "cov_type='HC3' and use_t=True")
    )
    return refitted.noting(*model.description.assumptions, *shape.notes, cautions=model.cautions)


def _analysis(source: Any, names: Sequence[str]) -> str:
    """Return the words for what was fitted, as a paper's paragraph needs them."""
    formula = getattr(source, "formula", None)
    fitted = formula if isinstance(formula, str) else f"a model with the terms {listing(names, 8)}"
    family = getattr(source, "family", None)
    kind = f" ({type(family).__name__} family, {type(family.link).__name__.lower()} link)" if family else ""
    return f"fitted {fitted} with statsmodels' {type(source).__name__}{kind}"
