"""Logistic and Poisson regression, by the shared GLM."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._arrays import Array, dots, gram, norms, square_root
from ..._options import listing
from ...errors import Caution, DataError
from ...estimation.checks.events import Dispersion, chosen_dispersion, unequal_arms
from ...estimation.checks.few_units import advice, few_units, needs_caution
from ...estimation.checks.separation import with_separation
from ...estimation.covariance.clusters import Clusters, compact
from ...estimation.covariance.sandwich import inflation, with_single_unit_gaps
from ...estimation.options import ROBUST
from ...estimation.regression.design import BlockDesign, DataSets
from ...estimation.regression.glm import Glm, GlmLikelihood, fit_drawn, fit_observed, response
from ...estimation.simulation.permutation import PERMUTED, PermutationSampler, exchangeable_blocks
from ...inference.estimates import Df, Estimates, Likelihood
from ...inference.model import SANDWICH, Description, Methods, Model, Simulation
from ...inference.sampling import SPARSE, Errors, Sampler, SamplingPlan, batch_size
from ...language.vocabulary import Vocabulary
from ..linear import FormulaRows
from .coordinates import Coordinates
from .options import Request
from .outcomes import Outcome


def model_of(
    coordinates: Coordinates, outcome: Outcome, data: FormulaRows, request: Request, *, is_default: bool
) -> Model:
    rows = data.rows
    rank = coordinates.rank
    x = BlockDesign(np.array([len(outcome.y)]), coordinates.x[None], np.eye(rank)[None], rows.weights, outcome.offset)
    regression = _Regression(request.family, x, outcome, request.variance)
    level = np.log((outcome.y.mean() + 0.1) / np.exp(0 if outcome.offset is None else outcome.offset).mean())
    start = coordinates.x.mean(axis=0) * level * (request.family == "poisson")
    fit, diverges = fit_observed(request.family, regression.data_sets(outcome.y[None]), start)

    notes: list[str] = []
    cautions: list[Caution] = []
    is_robust = request.variance in ROBUST
    if not is_robust and (request.family == "poisson" or outcome.trials.max() > 1):
        df = regression.df
        words = "a Poisson" if request.family == "poisson" else "a binomial"
        dispersion = Dispersion(regression.pearson(fit)[0] / df if df > 0 else np.nan, df, words)
        is_quasi, notes, cautions = chosen_dispersion(dispersion, request.variance, is_default=is_default)
        regression = replace(regression, variance="quasi" if is_quasi else "pooled")
    methods = Methods(
        maximum_likelihood=not is_robust,
        no_likelihood=SANDWICH,
        n_parameters=rank + (regression.variance == "quasi"),
        default_statistic=None if is_robust else "score",
        why_default="The score statistic is the default here, because Wald's rejects too often with few events.",
        pools_by_precision=is_robust,
    )
    can_permute = not is_robust and outcome.offset is None and outcome.trials.max() == 1
    model = Model(
        Vocabulary([f"x{index}" for index in range(rank)]),
        regression.estimates(fit),
        Description("", None, notes),
        methods,
        Simulation(regression, partial(regression.permutations, fit) if can_permute else None),
        cautions=cautions,
    )
    if diverges.any():
        return _separated(model, regression, data, diverges)
    return _with_sandwich(model, regression, fit, data) if is_robust else model


@dataclass(frozen=True, eq=False)
class _Regression:
    """A unit is one copy of a row, with all its trials."""

    family: str
    x: BlockDesign
    outcome: Outcome
    variance: str

    @property
    def df(self) -> float:
        return float(self.outcome.frequencies.sum() - self.x.terms.shape[2])

    def data_sets(self, y: Array) -> DataSets:
        counts = self.outcome.frequencies * self.outcome.trials
        return DataSets(self.x, np.repeat(counts[None], len(y), axis=0), self.outcome.frequencies * y)

    def standardized(self, fit: Glm) -> tuple[Array, Array]:
        """Each unit's Pearson residual, and its standard deviation."""
        mean, variance = response(self.family, self.x.predictor(fit.beta[:, None]))
        sd = np.sqrt(np.maximum(self.outcome.trials * variance, 1e-300))
        return (fit.data.sums / self.outcome.frequencies - self.outcome.trials * mean) / sd, sd

    def pearson(self, fit: Glm) -> Array:
        return np.asarray(self.standardized(fit)[0] ** 2 @ self.outcome.frequencies)

    def estimates(self, fit: Glm) -> Estimates:
        if self.variance in ROBUST:
            return Estimates(fit.beta, fit.bread @ square_root(self._meat(fit)), self._robust_df)
        is_quasi = self.variance == "quasi"
        dispersion = np.maximum(self.pearson(fit) / self.df, 1e-10) if is_quasi else np.ones(len(fit.beta))
        likelihood = Likelihood(_OneBlock(GlmLikelihood(self.family, fit.data, dispersion)), is_quasi)
        root = np.sqrt(dispersion)[:, None, None] * fit.bread
        return Estimates(fit.beta, root, Df(self.df if is_quasi else np.inf), likelihood)

    def _meat(self, fit: Glm) -> Array:
        """HC0 to HC3, in coordinates in which the information is the identity."""
        residuals, sd = self.standardized(fit)
        whitened = self.x.terms @ fit.bread * sd[..., None]
        frequencies = self.outcome.frequencies
        leverage = self.x.weighted(dots(whitened, whitened))
        inflated = self.x.weighted(residuals * inflation(self.variance, leverage, frequencies.sum(), whitened.shape[2]))
        return gram((whitened * (np.sqrt(frequencies) * inflated)[..., None]).mT)

    @property
    def _robust_df(self) -> Df:
        """With weights, from Kish's effective sample size."""
        weights = self.x.weights
        if weights is None:
            return Df(max(self.df, 1) if self.outcome.trials.max() > 1 else np.inf)
        return Df(max(float(np.round(weights.sum() ** 2 / (weights @ weights))) - self.x.terms.shape[2], 1.0))

    @property
    def plan(self) -> SamplingPlan:
        refusal = f"Null simulation draws independent {self.family} outcomes. Leave errors out."
        description = f"{self.family} outcomes, at the observed values of the terms"
        return SamplingPlan(description, ("normal",), refusal, 1999, depends_on_null=True, if_many_replaced=SPARSE)

    def batch(self, errors: Errors, needs_likelihood: bool) -> int:
        return batch_size(self.x.terms.size if self.variance in ROBUST else 4 * self.x.terms.shape[1])

    def draw(self, theta: Array, size: int, errors: Errors, rng: np.random.Generator) -> list[Estimates]:
        mean = np.repeat(response(self.family, self.x.predictor(theta[None, None]))[0], size, axis=0)
        if self.family == "poisson":
            return self._refitted(rng.poisson(mean), theta)
        trials = self.outcome.trials.astype(np.int64)
        return self._refitted(rng.random(mean.shape) < mean if trials.max() == 1 else rng.binomial(trials, mean), theta)

    def permutations(self, observed: Glm, jacobian: Array) -> Sampler:
        blocks = exchangeable_blocks(self.x.terms[0], self.outcome.trials, jacobian)
        plan = replace(PERMUTED, default_draws=1999, if_many_replaced=SPARSE)
        return PermutationSampler(blocks, partial(self._shuffled, observed.beta[0]), self.batch("normal", True), plan)

    def _shuffled(self, start: Array, rows: Array) -> list[Estimates]:
        return self._refitted(self.outcome.y[rows], start)

    def _refitted(self, y: Array, start: Array) -> list[Estimates]:
        """Without the data sets whose estimates are infinite."""
        fit, is_usable = fit_drawn(self.family, self.data_sets(y), start)
        return [self.estimates(fit)] if is_usable.any() else []


@dataclass(frozen=True, eq=False)
class _OneBlock:
    likelihood: GlmLikelihood

    def evaluate(self, theta: Array, which: Array) -> tuple[Array, Array]:
        value, score = self.likelihood.evaluate(theta[:, None], which)
        return value, score[:, 0]

    def information(self, theta: Array, root: Array, which: Array) -> Array:
        return np.asarray(root.mT @ self.likelihood.information(theta[:, None], which)[:, 0] @ root)


def _with_sandwich(model: Model, regression: _Regression, fit: Glm, data: FormulaRows) -> Model:
    rows = data.rows
    (residuals,), (sd,) = regression.standardized(fit)
    bread = fit.bread[0]
    whitened = regression.x.terms[0] @ bread * sd[:, None]
    basis = whitened * np.sqrt(1 if rows.weights is None else rows.weights[:, None])
    gaps = with_single_unit_gaps(basis.__getitem__, norms(basis) ** 2, rows.clusters, bread, None)
    cautions = []
    if needs_caution(regression.variance, rows.clusters, rows.weights):
        influences = (("a coefficient", column) for column in basis.T)
        cautions = few_units(influences, rows.clusters, advice(rows.clusters, has_leverage=True))
    if rows.clusters is None:
        return replace(model, gaps=gaps).noting(cautions=cautions)
    for own in data.factors.values():
        counts = np.array([len(np.unique(rows.clusters[own.codes == code])) for code in range(len(own.levels))])
        cautions = cautions or unequal_arms(counts, regression.family)
    clusters = Clusters.of(whitened.__getitem__, residuals, rows.weights, rows.clusters, regression.variance)
    estimates = Estimates(
        fit.beta, compact(bread @ clusters.scores.T)[None], clusters.df(Df(len(clusters) - 1.0), bread)
    )
    return replace(model, estimates=estimates, gaps=gaps, simulation=Simulation()).noting(cautions=cautions)


def _separated(model: Model, regression: _Regression, data: FormulaRows, diverges: Array) -> Model:
    """The estimates are infinite, but the likelihood still has its limit."""
    outcome = regression.outcome
    levels = [
        f"{name}={label}"
        for name, own in data.factors.items()
        for code, label in enumerate(own.labels)
        if diverges[own.codes == code].all()
    ]
    where = f" for {listing(levels, 4)}" if levels and not diverges.all() else ""
    if regression.variance in ROBUST:
        raise DataError(
            f"The outcome is predicted perfectly{where} (separation), so some estimates are infinite and have no "
            "robust errors. Merge categories, or drop the term that predicts it."
        )
    counts = outcome.frequencies * outcome.trials
    mean = (outcome.frequencies @ outcome.y + 0.5) / (counts.sum() + 1)
    x = regression.x.terms[0]
    information = x.T @ (x * counts[:, None]) * mean * (1 - mean if regression.family == "binomial" else 1)
    far = model.theta, np.linalg.inv(np.linalg.cholesky(information)).T
    estimates = replace(model.estimates, likelihood=replace(model.estimates.likelihood, at_infinity=far))
    return with_separation(replace(model, estimates=estimates), "", where)
