"""One whole test: options, statistics, p-values, verdict."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._arrays import Array, independent_rows, norms
from .._batches import Seed, check_seed, check_workers, resolve_seed
from .._options import choice, listing, probability, whole_number
from ..distributions.mixtures import component_tails
from ..distributions.weights import MOST_DRAWS, Weights, mixing_weights
from ..errors import ConvergenceError, DataError, HypothesisError, warn
from ..language.hypothesis import Hypothesis
from .model import Errors, Model
from .null_simulation import NullDraws, simulate_null
from .restriction import restrict
from .results import Restricted, StepResult, TestResult, restricted_result
from .statistics import LIKELIHOOD_STATISTICS, STATISTICS, Statistics, compute, is_projection, quadratic_form
from .wording import Wording, notes_on

METHODS = ("auto", "exact", "simulated-weights", "null-simulation")
ERRORS = ("normal", "residuals", "wild")


@dataclass(frozen=True)
class Options:
    statistic: str = "auto"
    method: str = "auto"
    errors: Errors = "normal"
    alpha: float = 0.05
    draws: int | None = None
    rng: Seed = None
    n_jobs: int | None = 1
    progress: bool | None = None

    def __post_init__(self) -> None:
        choice("statistic", self.statistic, STATISTICS)
        choice("method", self.method, METHODS)
        if not callable(self.errors):
            choice("errors", self.errors, ERRORS)
        probability("alpha", self.alpha)
        check_workers(self.n_jobs)
        check_seed(self.rng)
        if self.draws is not None:
            whole_number("draws", self.draws, most=MOST_DRAWS)
            if self.method == "exact":
                raise DataError("method='exact' uses no draws. Leave out draws, or choose a simulation method.")
        if self.errors != "normal" and self.method not in ("auto", "null-simulation"):
            raise DataError(f"method={self.method!r} assumes normal errors. Use method='null-simulation'.")

    @property
    def simulates_null(self) -> bool:
        return self.method == "null-simulation" or self.errors != "normal"


def statistic_for(model: Model, name: str) -> str:
    """Resolve `"auto"`, and refuse a statistic that the model cannot give."""
    has_df = np.isfinite(model.estimates.df)
    if name == "fbar" and not has_df:
        raise DataError("statistic='fbar' needs residual degrees of freedom, and this fit has none. Use 'wald'.")
    if name in LIKELIHOOD_STATISTICS and model.estimates.likelihood is None:
        raise DataError(f"statistic={name!r} needs a likelihood, but {model.no_likelihood}. Use 'wald'.")
    return name if name != "auto" else "fbar" if has_df else "wald"


def whitened_rows(model: Model, hypothesis: Hypothesis) -> tuple[Array, Array]:
    """The rows at the estimates and their whitened Jacobian, if their covariance allows a test."""
    values, jacobian = hypothesis.rows.at(model.theta)
    rows = jacobian @ model.root
    sound = norms(rows) > 1e-13 * norms(np.abs(jacobian) @ np.abs(model.root))
    if not sound.all():
        texts = listing(repr(hypothesis.steps[hypothesis.kept[row]].text) for row in np.flatnonzero(~sound))
        raise DataError(f"{texts} has a standard error of 0 in this fit, so it cannot be tested. Remove it.")
    if len(independent_rows(rows[hypothesis.basis], 1e-7)) < hypothesis.rank:
        if hypothesis.rows.has_operations:
            raise HypothesisError(
                "Near the estimates some nonlinear clauses depend on the others, so no null distribution "
                "applies. Remove the clauses that follow from the rest, or rewrite them as linear ones."
            )
        raise DataError(
            "The estimates in this hypothesis have a singular covariance (too few clusters, or quantities "
            "that determine each other). Test fewer constraints."
        )
    return values, rows


def canonical_weights(
    hypothesis: Hypothesis, cone: Hypothesis, values: Array, rows: Array, options: Options
) -> Weights:
    """The cone's mixing weights, from the hypothesis's rows.

    The rows are sorted by t ratio, so that a seed gives one result for any clause order.
    """
    within = np.array([hypothesis.kept.index(row) for row in cone.kept])
    ratios = np.where(np.arange(len(within)) < cone.n_equalities, -np.inf, (values / norms(rows))[within])
    ordered = rows[within[np.argsort(ratios, kind="stable")]]
    method = options.method.removesuffix("-weights")
    return mixing_weights(
        ordered, cone.n_equalities, method, options.draws, options.rng, options.n_jobs, options.progress
    )


def run_test(model: Model, hypothesis: Hypothesis, options: Options) -> TestResult:
    name = statistic_for(model, options.statistic)
    values, rows = whitened_rows(model, hypothesis)
    observed = compute(model.estimates, hypothesis, name, model.maximum_likelihood, "auto")
    if not np.isfinite(observed.type_a + observed.type_b).all() or not norms(observed.rows).all():
        raise ConvergenceError(
            "The restricted estimates lie where the constraints no longer vary (a probability of 0 or 1, say). "
            "Check that the hypothesis is possible, or use statistic='distance'."
        )
    restricted, theta = _restricted(model, hypothesis, name, observed)
    cone = hypothesis if hypothesis.is_cone else hypothesis.binding_at(theta)
    df = float(model.estimates.degrees(rows[None, hypothesis.basis])[0])
    mixture_df = df if name in ("fbar", "distance") else np.inf
    statistics = np.array([observed.type_a[0], observed.type_b[0]])
    notes = notes_on(hypothesis, options.method)

    null = None
    if options.simulates_null:
        null = _simulated(model, hypothesis, cone, theta, name, observed, options, notes)
        weights = null.weights
        pvalues = null.pvalues
        errors = null.errors
        method = "null-simulation"
    else:
        weights = canonical_weights(hypothesis, cone, values, observed.rows[0], options)
        pvalues, errors = _from_weights(statistics, weights, cone.rank, mixture_df)
        method = "exact" if weights.method == "exact" else "simulated-weights"
        if method == "exact" and weights.error > 1e-6:
            notes.append(f"The constraints are nearly dependent, so the weights may be off by {weights.error:.1g}.")

    parts = Wording(hypothesis, mixture_df)
    steps = _steps(model, hypothesis)
    type_a = type_b = type_c = classical = None
    if not hypothesis.n_inequalities:
        classical = parts.classical(statistics[1], mixture_df, pvalues[1], errors[1])
    else:
        type_b = parts.type_b(statistics[1], pvalues[1], errors[1])
        if hypothesis.is_cone:
            type_a = parts.type_a(statistics[0], pvalues[0], errors[0])
            wald = quadratic_form(values[None, hypothesis.basis], rows[None, hypothesis.basis])[0]
            classical = parts.classical(wald, df, component_tails(wald, np.array([hypothesis.rank]), df)[0], 0)
        if not hypothesis.n_equalities:
            type_c = parts.type_c([steps[row] for row in hypothesis.kept])
    return TestResult(
        hypothesis=hypothesis.text,
        statistic_name=name,
        method=method,
        alpha=float(options.alpha),
        type_a=type_a,
        type_b=type_b,
        type_c=type_c,
        classical=classical,
        steps=steps,
        weights=weights,
        restricted=restricted,
        draws=weights.draws,
        seed=weights.seed,
        replaced=0 if null is None else null.replaced,
        notes=(*notes, *restricted.notes),
        _null_sample=None if null is None else null.sample,
        _rank=cone.rank,
    )


def _restricted(model: Model, hypothesis: Hypothesis, name: str, observed: Statistics) -> tuple[Restricted, Array]:
    """The estimate to report: the fit's own restricted estimate, except that `distance` never refits."""
    restriction = observed.restriction
    by_likelihood = model.maximum_likelihood or name in LIKELIHOOD_STATISTICS
    projected = is_projection(model.estimates, hypothesis, name)
    if projected and name != "distance" and (by_likelihood or not hypothesis.rows.is_linear):
        restriction = restrict(model.estimates, hypothesis, by_likelihood, "auto")
        projected = False
    method = "maximum likelihood" if by_likelihood and not projected else "minimum distance"
    if projected and not hypothesis.rows.is_linear:
        method = "linearised minimum distance"
    return restricted_result(model, hypothesis, restriction, method), restriction.theta[0]


def _from_weights(statistics: Array, weights: Weights, rank: int, df: float) -> tuple[Array, Array]:
    slack = np.arange(len(weights))
    tails = np.array([component_tails(statistics[0], slack, df), component_tails(statistics[1], rank - slack, df)])
    pvalues = np.where(statistics == 0, 1, np.minimum(tails @ weights.values, 1))
    if weights.draws is None:
        return pvalues, np.zeros(2)
    # One extra count for each face: a weight that was never drawn may still carry a small p-value.
    variance = (tails - pvalues[:, None]) ** 2 @ (weights.values + 1 / weights.draws)
    return pvalues, np.sqrt(variance / weights.draws)


def _simulated(
    model: Model,
    hypothesis: Hypothesis,
    cone: Hypothesis,
    theta: Array,
    name: str,
    observed: Statistics,
    options: Options,
    notes: list[str],
) -> NullDraws:
    if model.sampler is None:
        raise DataError("This fit cannot draw new data. Use method='auto'.")
    plan = model.sampler.plan(options.errors, name in LIKELIHOOD_STATISTICS)
    draws = int(options.draws or plan.default_draws)
    if hypothesis.is_cone:
        theta = restrict(model.estimates, hypothesis.null, model.maximum_likelihood, "auto").theta[0]
    null = simulate_null(
        model,
        model.sampler,
        cone,
        theta,
        name,
        observed,
        errors=options.errors,
        draws=draws,
        batch=plan.batch,
        seed=resolve_seed(options.rng),
        n_jobs=options.n_jobs,
        progress=options.progress,
    )
    notes.append(f"Null simulation: {plan.description}.")
    if hypothesis.n_inequalities:
        notes.append("Simulation gives the type A and type B p-values; the others come from their usual distributions.")
    if null.replaced:
        notes.append(f"{null.replaced:,} simulated data sets could not be analysed and were replaced.")
    if options.errors in ("residuals", "wild") and null.replaced > draws / 20:
        notes.append("The cells are too small to resample, so the p-value may be too small. Use errors='normal'.")
        warn(notes[-1])
    return null


def _steps(model: Model, hypothesis: Hypothesis) -> tuple[StepResult, ...]:
    values, jacobian = hypothesis.written.at(model.theta)
    rows = jacobian @ model.root
    errors = norms(rows)
    df = model.estimates.row_degrees(rows[None])[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = values / errors
    equal = np.array([step.relation == "=" for step in hypothesis.steps])
    pvalues = np.where(equal, 2 * special.stdtr(df, -np.abs(ratios)), special.stdtr(df, -ratios))
    return tuple(
        StepResult(step.text, step.label, *map(float, numbers))
        for step, *numbers in zip(hypothesis.steps, values, errors, ratios, df, pvalues, strict=True)
    )
