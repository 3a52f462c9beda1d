"""A regression without random terms, of any family: its errors, its null draws, and what separation does to it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._arrays import Array
from ..._options import listing
from ...errors import Caution, DataError
from ...estimation.abilities import Abilities
from ...estimation.checks.events import Dispersion, chosen_dispersion, is_hint_of_overdispersion, unequal_arms
from ...estimation.checks.few_units import advice, few_units, needs_caution
from ...estimation.checks.separation import with_separation
from ...estimation.covariance.degrees import kish_df
from ...estimation.options import ROBUST
from ...estimation.regression.likelihood import Fitted, Regression, fit_drawn, fit_observed
from ...estimation.regression.robust import Sandwich
from ...estimation.responses.base import Fittable, Response
from ...estimation.simulation.normal import NormalSampler, with_cluster_df
from ...estimation.simulation.permutation import PERMUTED, PermutationSampler, exchangeable_blocks
from ...inference.estimates import Df, Estimates, Likelihood
from ...inference.model import SANDWICH, Description, Methods, Model
from ...inference.sampling import SPARSE, WISHART_DRAWS, Errors, Sampler, SamplingPlan, batch_size
from ..linear import FormulaRows
from .coordinates import Coordinates
from .doubts import with_doubts
from .options import Request
from .outcomes import Outcome


def fixed_abilities(
    family: type[Response], variance: str, *, has_effects_defaults: bool, is_clustered: bool, is_exchangeable: bool
) -> Abilities:
    """Return what a regression without random terms can do. Rows with trials, offsets or times are not exchangeable."""
    if variance not in ROBUST:
        return Abilities(_outcome_draws(family), can_permute=is_exchangeable)
    if not is_clustered:
        return Abilities(_outcome_draws(family), SANDWICH)
    # Only a sandwich that has the clusters less one as its degrees of freedom is drawn as a Wishart matrix.
    is_wishart = not has_effects_defaults and variance != "CR2"
    return Abilities(WISHART_DRAWS if is_wishart else None, SANDWICH)


def _outcome_draws(family: type[Response]) -> SamplingPlan:
    """Return the plan of the parametric bootstrap, which draws new outcomes from the family's distribution."""
    return SamplingPlan(
        f"{family.outcomes}, at the observed values of the terms",
        ("normal",),
        f"Null simulation draws independent {family.outcomes}. Leave errors out.",
        default_draws=1999,
        depends_on_null=True,
        if_many_replaced=SPARSE,
    )


def model_of(coordinates: Coordinates, outcome: Outcome, data: FormulaRows, request: Request) -> Model:
    """Return the maximum-likelihood fit of a regression without random terms, with the errors that were requested."""
    if not outcome.response.has_independent_rows:
        regression = regression_of(coordinates, outcome, data)
        at_start = regression.information(regression.start(), np.eye(coordinates.rank), np.zeros(1, dtype=int))
        coordinates = coordinates.informed_by(at_start[0])
    fit, diverges = fit_observed(regression_of(coordinates, outcome, data))
    estimator = _Estimator(fit, outcome.frequencies, data.rows.weights, request.variance, request.has_effects_defaults)
    estimator, notes, cautions = _with_chosen_errors(estimator, request)
    if diverges.any():
        model = _separated(estimator, coordinates, separated_levels(data, diverges))
    elif request.variance in ROBUST:
        model = _with_sandwich(estimator, coordinates, data)
    else:
        model = with_doubts(estimator.model(coordinates), fit, coordinates, partial(_weaker, estimator, coordinates))
    return coordinates.named(model.noting(*notes, cautions=cautions))


def regression_of(coordinates: Coordinates, outcome: Outcome, data: FormulaRows) -> Regression:
    """Return the regression whose likelihood is maximised, with frequencies times sample weights as its weights."""
    assert isinstance(outcome.response, Fittable)
    count = outcome.frequencies.sum()
    if outcome.response.has_dispersion and count <= coordinates.rank:
        raise DataError(f"{count:.0f} rows are too few for {coordinates.rank} coefficients. Use fewer terms.")
    weights = outcome.frequencies if data.rows.weights is None else outcome.frequencies * data.rows.weights
    return Regression(outcome.response, coordinates.x, outcome.offset, weights)


@dataclass(frozen=True, eq=False)
class _Estimator:
    """The way from a fit to estimates with their covariance, for the observed data and, as a `Sampler`, for draws."""

    observed: Fitted
    frequencies: Array
    sample_weights: Array | None
    variance: str
    has_effects_defaults: bool

    @property
    def _regression(self) -> Regression:
        return self.observed.regression

    @property
    def df(self) -> float:
        return float(self.frequencies.sum() - self._regression.rank)

    def variance_factor(self, fit: Fitted) -> Array:
        """Return what multiplies each fit's inverse information: Pearson's dispersion, the family's factor, or 1."""
        if self.variance == "quasi":
            return np.asarray(np.maximum(fit.pearson / self.df, 1e-10))
        if not fit.regression.response.has_dispersion:
            return np.ones(len(fit.theta))
        return fit.regression.response.variance_factor(fit.pearson, self.frequencies.sum(), self.df)

    def estimates(self, fit: Fitted) -> Estimates:
        """Return a batch of fits' estimates, with a sandwich covariance or with the model's and its likelihood."""
        if self.variance in ROBUST:
            root = Sandwich(fit, self.frequencies, self.sample_weights).root(self.variance)
            return Estimates(fit.theta, root, self._robust_df)
        factor = self.variance_factor(fit)
        is_quasi = self.variance == "quasi"
        likelihood = Likelihood(replace(fit.regression, quasi_dispersion=factor if is_quasi else None), is_quasi)
        df = Df(self.df if is_quasi or fit.regression.response.has_dispersion else np.inf)
        return Estimates(fit.theta, np.sqrt(factor)[:, None, None] * fit.bread, df, likelihood)

    @property
    def _robust_df(self) -> Df:
        """The degrees of freedom of a sandwich: the rows, or Kish's effective sample size, less the rank.

        They are infinite for unweighted binary outcomes and counts, under a link that `fit_effects` has too.
        """
        if self.sample_weights is not None:
            return kish_df(self.sample_weights, self._regression.rank)
        is_asymptotic = self.has_effects_defaults and self._regression.response.trials.max() == 1
        return Df(np.inf if is_asymptotic else max(self.df, 1.0))

    def abilities(self, *, is_clustered: bool = False) -> Abilities:
        """Return what the fit can do with this estimator's kind of errors."""
        response = self._regression.response
        is_exchangeable = (
            response.has_independent_rows and response.trials.max() == 1 and not self._regression.offset.any()
        )
        return fixed_abilities(
            type(response),
            self.variance,
            has_effects_defaults=self.has_effects_defaults,
            is_clustered=is_clustered,
            is_exchangeable=is_exchangeable,
        )

    @property
    def methods(self) -> Methods:
        """The statistics that the fit allows, with the score as the default where `fit_effects` has it so."""
        response = self._regression.response
        is_robust = self.variance in ROBUST
        n_dispersions = 1 if self.variance == "quasi" or response.has_dispersion else 0
        methods = self.abilities().methods(
            maximum_likelihood=not is_robust, n_parameters=self.observed.theta.shape[1] + n_dispersions
        )
        if self.has_effects_defaults and not is_robust:
            why = "The score statistic is the default here, because Wald's rejects too often with few events."
            methods = replace(methods, default_statistic="score", why_default=why, pools_by_precision=False)
        return methods

    def model(self, coordinates: Coordinates) -> Model:
        """Return the model of the observed fit, in the coordinates' stand-in names."""
        response = self._regression.response
        notes = response.notes(self.observed.ancillary, self.variance_factor(self.observed)[0])
        return Model(
            coordinates.vocabulary(response.ancillary_names()),
            self.estimates(self.observed),
            Description("", None, notes, dispersion=self._dispersion),
            self.methods,
            self.abilities().simulation(self, self.permutations),
        )

    @property
    def _dispersion(self) -> float | None:
        """The observed dispersion, as `RegressionPopulation` takes it; or `None` if the fit estimates none."""
        response = self._regression.response
        if response.has_dispersion:
            return response.plain_dispersion(self.observed.ancillary)
        if response.fixed_variance is None or self.variance == "pooled" or self.df <= 0:
            return None
        return float(self.observed.pearson[0] / self.df)

    @property
    def plan(self) -> SamplingPlan:
        return _outcome_draws(type(self._regression.response))

    def batch(self, errors: Errors, needs_likelihood: bool) -> int:
        regression = self._regression
        has_row_scores = self.variance in ROBUST or not regression.response.has_intercept
        return batch_size(len(regression.x) * (self.observed.theta.shape[1] if has_row_scores else 4))

    def draw(self, theta: Array, size: int, errors: Errors, rng: np.random.Generator) -> list[Estimates]:
        """Return the estimates of a parametric bootstrap at `theta`, without those that are infinite."""
        under_null = Fitted(self._regression, theta[None])
        return self._refitted(
            self._regression.response.draw(under_null.predictor, under_null.ancillary, size, rng), theta
        )

    def permutations(self, jacobian: Array) -> Sampler:
        """Return the sampler that permutes outcomes among the rows that are exchangeable under this null."""
        x = self._regression.x
        blocks = exchangeable_blocks(x, np.ones(len(x)), jacobian[:, : x.shape[1]])
        plan = replace(PERMUTED, default_draws=1999, if_many_replaced=SPARSE)
        return PermutationSampler(blocks, self._shuffled, self.batch("normal", needs_likelihood=True), plan)

    def _shuffled(self, rows: Array) -> list[Estimates]:
        """Return the estimates after the outcomes are permuted, once for each of these orders of the rows."""
        response = self._regression.response
        return self._refitted(replace(response, y=response.y[0][rows]), self.observed.theta[0])

    def _refitted(self, response: Fittable, near: Array) -> list[Estimates]:
        """Return the estimates of a batch of outcomes, without the data sets in which they are infinite."""
        fit = fit_drawn(replace(self._regression, response=response), near)[1]
        return [] if fit is None else [self.estimates(fit)]


def drawn_estimates(
    regression: Regression, near: Array, request: Request
) -> Iterator[tuple[Array, Estimates, Methods]]:
    """Yield the positions of some data sets, their estimates with the default errors, and their methods.

    Those with pooled errors and those with quasi-likelihood errors come apart. Infinite estimates are left out.
    """
    usable, fit = fit_drawn(regression, near)
    if fit is None:
        return
    pooled = _Estimator(fit, regression.weights, None, "pooled", request.has_effects_defaults)
    is_quasi = np.zeros(len(usable), dtype=bool)
    if regression.response.fixed_variance is not None and request.is_default_variance and pooled.df > 0:
        is_quasi = is_hint_of_overdispersion(fit.pearson / pooled.df, pooled.df)
    for variance, chosen in (("pooled", np.flatnonzero(~is_quasi)), ("quasi", np.flatnonzero(is_quasi))):
        if len(chosen):
            part = Fitted(replace(regression, response=fit.regression.response.select(chosen)), fit.theta[chosen])
            estimator = replace(pooled, variance=variance)
            yield usable[chosen], estimator.estimates(part), estimator.methods


def _with_chosen_errors(estimator: _Estimator, request: Request) -> tuple[_Estimator, list[str], list[Caution]]:
    """Return the estimator with its final kind of errors, and the notes and cautions on that choice.

    Where the mean fixes the variance, the data decide whether the errors are scaled by a dispersion.
    """
    fit = estimator.observed
    response = fit.regression.response
    if response.has_dispersion and response.is_exact(fit.ancillary):
        raise DataError("The outcome has no residual variance: the terms predict it exactly. Check the formula.")
    if estimator.variance in ROBUST:
        return estimator, [], []
    if response.fixed_variance is None:
        return replace(estimator, variance="pooled"), [], []
    ratio = fit.pearson[0] / estimator.df if estimator.df > 0 else np.nan
    dispersion = Dispersion(ratio, estimator.df, response.fixed_variance)
    is_quasi, notes, cautions = chosen_dispersion(dispersion, request.variance, is_default=request.is_default_variance)
    return replace(estimator, variance="quasi" if is_quasi else "pooled"), notes, cautions


def _weaker(estimator: _Estimator, coordinates: Coordinates, variance: str) -> Model:
    """Return the second opinion's model: the same fit with the sandwich that `variance` names."""
    robust = replace(estimator, variance=variance)
    sandwich = Sandwich(robust.observed, robust.frequencies, robust.sample_weights)
    return replace(robust.model(coordinates), gaps=sandwich.gaps(None))


def _with_sandwich(estimator: _Estimator, coordinates: Coordinates, data: FormulaRows) -> Model:
    """Return the model with robust or clustered errors, and with cautions if those rest on few units."""
    cluster = data.rows.clusters
    response = estimator.observed.regression.response
    sandwich = Sandwich(estimator.observed, estimator.frequencies, estimator.sample_weights)
    model = replace(estimator.model(coordinates), gaps=sandwich.gaps(cluster))
    cautions = []
    if needs_caution(estimator.variance, cluster, estimator.sample_weights):
        influences = (("a coefficient", column) for column in sandwich.basis.T)
        cautions = few_units(influences, cluster, _better_sandwich(estimator, cluster))
    if cluster is None:
        return model.noting(cautions=cautions)
    if estimator.has_effects_defaults:
        for factor in data.factors.values():
            counts = np.array([len(np.unique(cluster[factor.codes == code])) for code in range(len(factor.levels))])
            cautions = cautions or unequal_arms(counts, response.name)
    root, df = sandwich.clustered(estimator.variance, cluster)
    estimates = Estimates(estimator.observed.theta, root[None], df)
    simulation = estimator.abilities(is_clustered=True).simulation(NormalSampler(estimates))
    model = replace(model, estimates=estimates, simulation=simulation).noting(cautions=cautions)
    return model if simulation.sampler is None else with_cluster_df(model, cluster)


def _better_sandwich(estimator: _Estimator, cluster: Array | None) -> str:
    """Return the advice for a sandwich that rests on few units."""
    better = "HC3" if cluster is None else "CR2"
    if better not in estimator.observed.regression.response.variances:
        return "Treat p-values near the level as uncertain."
    return advice(cluster, has_leverage=True) if estimator.has_effects_defaults else f"Use variance={better!r}."


def separated_levels(data: FormulaRows, diverges: Array) -> str:
    """Return words such as " for dose=0" if whole levels are predicted perfectly and other rows are not; else ""."""
    levels = [
        f"{name}={label}"
        for name, factor in data.factors.items()
        for code, label in enumerate(factor.labels)
        if diverges[factor.codes == code].all()
    ]
    return f" for {listing(levels, 4)}" if levels and not diverges.all() else ""


def _separated(estimator: _Estimator, coordinates: Coordinates, where: str) -> Model:
    """Return the model of a separated fit, whose estimates are infinite but whose likelihood still has its limit."""
    if estimator.variance in ROBUST:
        raise DataError(
            f"The outcome is predicted perfectly{where} (separation), so some estimates are infinite and have no "
            "robust errors. Merge categories, or drop the term that predicts it."
        )
    model = estimator.model(coordinates)
    regression = estimator.observed.regression
    # The search gets the metric that the estimates would have if all rows had the same expected outcome.
    metric = regression.local(regression.start(), np.zeros(1, dtype=int))[2][0]
    likelihood = replace(model.estimates.likelihood, at_infinity=(model.theta, metric))
    return with_separation(replace(model, estimates=replace(model.estimates, likelihood=likelihood)), "", where)
