"""One whole test: statistics, p-values, verdict."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ..._arrays import Array, independent_rows, norms
from ..._batches import resolve_seed
from ..._options import listing
from ...errors import Caution, ConvergenceError, OrderstatError, issue, warn
from ...language.hypothesis import Hypothesis
from ..describing.sides import in_words
from ..estimates import Estimates
from ..estimating.restricted import Restricted, restricted_fit, restricted_result
from ..estimating.restriction import BATCH, is_mild, restrict
from ..model import Model
from .cautions import cautions_on, on_null_of_zeros, on_replaced_draws, on_wild_bootstrap
from .comparisons.findings import Findings
from .computing.given import conditioned, joined
from .computing.mixing import PValues, canonical_weights, mixture_pvalue, whitened_rows
from .computing.options import Options, check_claim, statistic_for, wald_statistic
from .computing.statistics import (
    LIKELIHOOD_STATISTICS,
    Statistics,
    compute,
    is_projection,
    quadratic_form,
    reference_for,
)
from .computing.steps import model_steps, step_degrees, step_pvalues
from .results import StepResult, TestPart, TestResult
from .simulation.null_simulation import NullSimulation, sampler_for
from .wording import Wording, notes_on

_NEGLIGIBLE_WEIGHT_ERROR = 1e-6
"""The error of exact mixing weights up to which they get no note, as it lies below the digits of a usual report."""


def run_test(model: Model, hypothesis: Hypothesis, options: Options, given: Hypothesis | None = None) -> TestResult:
    """Test a hypothesis, under any equalities that are `given`, and without a second opinion."""
    tested = [part.written for part in (hypothesis, given) if part is not None]
    if (estimates := model.estimates.for_rows(*tested)) is not model.estimates:
        model = replace(model, estimates=estimates)
    if given is None:
        return _run(model, hypothesis, options)
    both, rest = joined(model, hypothesis, given)
    name = statistic_for(model, hypothesis, options.statistic)
    by_likelihood = name in LIKELIHOOD_STATISTICS or model.methods.maximum_likelihood
    result = _run(conditioned(model, rest, given, by_likelihood), rest, options)
    restricted = restricted_fit(model, both, by_likelihood)
    notes = [f"Null and alternative both take it as given that {given.label}."]
    assumed = _run(model, given, Options(statistic=options.statistic)).pvalue
    if assumed <= options.alpha:
        text = f"The data contradict what is given (p = {assumed:.2g}), so these tests may mislead. Leave given out."
        notes.append(warn("contradicted assumption", text))
    notes += result.notes
    result = replace(result, given=given.label, _given_pvalue=assumed, restricted=restricted, notes=tuple(notes))
    return replace(result, _given_words=in_words(given, model.vocabulary))


def _run(model: Model, hypothesis: Hypothesis, options: Options) -> TestResult:
    """Test a hypothesis, and fall back on the Wald statistic if the default one needs a fit that is not found."""
    check_claim(hypothesis, options.claim)
    name = statistic_for(model, hypothesis, options.statistic)
    try:
        return _Test(model, hypothesis, name, options).result()
    except ConvergenceError:
        wald = wald_statistic(model, hypothesis) if options.statistic == "auto" else name
        if name == wald:
            raise
    result = _Test(model, hypothesis, wald, options).result()
    caution = (
        f"The default statistic, {name!r}, needs a fit with every step an equality, and none was found. The Wald "
        "statistic was used, which relies on a large sample."
    )
    return replace(result, notes=(*result.notes, warn("not converged", caution)))


class _Test:
    """The observed statistics of one test by the statistic `name`, from which `result` finds the p-values."""

    def __init__(self, model: Model, hypothesis: Hypothesis, name: str, options: Options) -> None:
        self._fitted = model
        self._model = model = model.for_likelihood() if name in LIKELIHOOD_STATISTICS else model
        self._hypothesis = hypothesis
        self._name = name
        self._options = options
        self._values, self._rows = whitened_rows(model, hypothesis)
        self._observed = compute(model.estimates, hypothesis, name, model.methods.maximum_likelihood, "auto")
        if not np.isfinite(self._observed.type_a + self._observed.type_b).all() or not norms(self._observed.rows).all():
            raise ConvergenceError(
                "The restricted estimates lie where the constraints no longer vary (a probability of 0 or 1, say), or "
                "depend on each other (as a*b and a/b do where a is 0). Check that the hypothesis is possible, or use "
                "statistic='distance'."
            )
        self._restricted = _restricted(self._fitted, hypothesis, name, self._observed)
        self._cone = hypothesis if hypothesis.is_cone else hypothesis.binding_at(self._restricted._theta)
        jacobian = hypothesis.rows(model.estimates.theta)[1]
        self._df = float(model.estimates.degrees_of_freedom(jacobian[:, hypothesis.basis])[0])
        self._reference = reference_for(model.estimates, self._cone, name, self._df)
        self._type_a = float(self._reference.type_a(self._observed.type_a, self._observed.type_b)[0])
        self._type_b = float(self._observed.type_b[0])
        self._steps = model_steps(self._fitted, hypothesis, name)
        self._step_df = step_degrees(model.estimates, hypothesis, name)[0]

    def result(self) -> TestResult:
        """Return the tests of types A, B and C and the classical test, as far as they apply, and those of the steps."""
        hypothesis = self._hypothesis
        pvalues = self._by_simulation() if self._options.simulates_null else self._by_weights()
        steps = self._step_results(pvalues.steps)
        words = Wording(hypothesis, self._reference)
        type_a = type_b = type_c = classical = None
        if not hypothesis.n_inequalities:
            classical = words.classical(self._reference, self._type_b, *pvalues.type_b)
        elif self._options.type_b == "conditional":
            type_b = self._conditional_type_b(words)
        else:
            type_b = words.type_b(self._type_b, *pvalues.type_b)
        if hypothesis.n_inequalities and hypothesis.is_cone:
            type_a = words.type_a(self._type_a, *pvalues.type_a)
            classical = self._classical(words)
        if not hypothesis.n_equalities:  # type C, an intersection-union test, takes the largest p-value
            weakest = max(hypothesis.kept, key=lambda row: (steps[row].pvalue, -steps[row].statistic))
            type_c = words.type_c(steps[weakest], float(pvalues.step_errors[weakest]))

        cautions = issue(self._cautions())
        notes = self._notes(pvalues, type_a, type_c)
        return TestResult(
            hypothesis=hypothesis.text,
            statistic_name=self._name,
            method=pvalues.method,
            alpha=float(self._options.alpha),
            type_a=type_a,
            type_b=type_b,
            type_c=type_c,
            classical=classical,
            steps=steps,
            weights=pvalues.weights,
            restricted=self._restricted,
            draws=pvalues.weights.draws,
            seed=pvalues.weights.seed,
            replaced=pvalues.replaced,
            notes=tuple(dict.fromkeys([*notes, *cautions, *self._restricted.notes])),
            _null_sample=pvalues.null_sample,
            _reference=self._reference,
            _findings=Findings(
                self._fitted.without_data(keep_likelihood=self._name in LIKELIHOOD_STATISTICS), hypothesis, self._name
            ),
            claim=self._options.claim,
        )

    def _cautions(self) -> list[Caution]:
        """Return the cautions on the statistic, on the null of type A, and on the wild bootstrap."""
        cautions = cautions_on(self._fitted, self._hypothesis, self._name, self._options, self._df, self._steps)
        if self._options.claim == "some":
            cautions += on_null_of_zeros(self._fitted, self._hypothesis)
        cautions += on_wild_bootstrap(self._fitted, self._options)
        return cautions

    def _notes(self, pvalues: PValues, type_a: TestPart | None, type_c: TestPart | None) -> list[str]:
        """Return the notes on which tests apply, how they were computed, and whether types A and C disagree."""
        hypothesis = self._hypothesis
        notes = [*notes_on(hypothesis, self._options, self._name), *pvalues.notes]
        if unfitted := [repr(hypothesis.steps[row].text) for row in np.flatnonzero(self._steps.by_ratio[0])]:
            notes.append(f"No fit was found on the boundary of {listing(unfitted)}, so its t ratio is used.")
        if self._options.statistic == "auto" and self._name == self._model.methods.default_statistic:
            notes.append(self._model.methods.why_default)
        needs_type_a = self._options.claim == "some"
        if needs_type_a and type_a and type_c and type_c.pvalue <= self._options.alpha < type_a.pvalue:
            notes.append("Type C rejects but type A does not, so the hypothesis does not count as established.")
        return notes

    def _conditional_type_b(self, words: Wording) -> TestPart:
        """Return Cox and Shi's conditional type B test (arXiv 1907.06317).

        It refers the type B statistic to chi-square or F on the rank of the binding rows.
        """
        binding = self._observed.rows[0][self._observed.restriction.solution.active[0]]
        rank = len(independent_rows(binding, 1e-7))
        pvalue = self._reference.violation_tails(self._type_b, np.array([rank]))[0] if rank and self._type_b else 1.0
        part = words.type_b(self._type_b, pvalue, 0.0)
        return replace(part, distribution=f"conditional {part.distribution}", df1=rank)

    def _classical(self, words: Wording) -> TestPart:
        """Return the classical test that all rows are 0.

        It is the usual F or Wald test; but where that misleads (ratios, proportions, separation), it uses the chosen
        statistic.
        """
        hypothesis = self._hypothesis
        is_infinite = self._name in LIKELIHOOD_STATISTICS and self._fitted.estimates.likelihood.at_infinity is not None
        if is_infinite or self._name == "profile" or self._model.vocabulary.links:
            by_likelihood = self._name in LIKELIHOOD_STATISTICS
            statistic = compute(self._model.estimates, hypothesis.null, self._name, by_likelihood, "auto").type_b[0]
        elif is_projection(hypothesis, self._name):  # a projection on a cone splits the squared distance in two
            statistic = self._observed.type_a[0] + self._type_b
        else:
            statistic = quadratic_form(self._values[None, hypothesis.basis], self._rows[None, hypothesis.basis])[0]
        reference = reference_for(self._model.estimates, hypothesis, "fbar", self._df)
        return words.classical(reference, statistic, reference.tails(statistic, np.array([hypothesis.rank]))[0], 0.0)

    def _step_results(self, pvalues: Array) -> tuple[StepResult, ...]:
        """Return each step's margin, standard error, statistic, degrees of freedom and p-value."""
        columns = (
            self._steps.margins[0],
            self._steps.standard_errors[0],
            self._steps.statistics[0],
            self._step_df,
            pvalues,
        )
        return tuple(
            StepResult(step.text, step.label, *map(float, numbers))
            for step, *numbers in zip(self._hypothesis.steps, *columns, strict=True)
        )

    def _by_weights(self) -> PValues:
        """Return the p-values from the mixture of chi-square or F distributions, and the steps' from z or t."""
        weights = canonical_weights(self._hypothesis, self._cone, self._values, self._observed.rows[0], self._options)
        if len(weights) != len(self._reference.slack):
            raise ConvergenceError(
                "At the restricted estimates some nonlinear clauses depend on the others, as a*b and a/b do where a is "
                "0, so no null distribution applies. State the sign of each factor, or use statistic='distance'."
            )
        notes = []
        if weights.method == "exact" and weights.error > _NEGLIGIBLE_WEIGHT_ERROR:
            notes.append(f"The constraints are nearly dependent, so the weights may be off by {weights.error:.1g}.")
        return PValues(
            method="exact" if weights.method == "exact" else "simulated-weights",
            type_a=mixture_pvalue(self._type_a, self._reference.tails_a(self._type_a), weights),
            type_b=mixture_pvalue(self._type_b, self._reference.tails_b(self._type_b), weights),
            steps=step_pvalues(self._hypothesis, self._steps.statistics[0], self._step_df),
            step_errors=np.zeros(len(self._step_df)),
            weights=weights,
            notes=notes,
        )

    def _by_simulation(self) -> PValues:
        """Return the p-values from data drawn under the null; a step gets separate draws where it needs them."""
        model = self._model
        hypothesis = self._hypothesis
        options = self._options
        seed = resolve_seed(options.rng)
        is_fitted_anew = hypothesis.is_cone or self._null_fitted_by is not None
        theta = self._null_fit(self._cone.null) if is_fitted_anew else self._restricted._theta
        sampler = sampler_for(model, hypothesis, theta, options.errors)
        simulation = NullSimulation(model, sampler, self._name, options, seed)
        plan = simulation.plan
        observed = self._steps.statistics[0]
        # Each step's null leaves the other steps free.
        needs_separate_draws = plan.depends_on_null and len(observed) > 1
        separate = [row for row in range(len(observed)) if needs_separate_draws and not self._steps.by_ratio[0, row]]
        behind_type_c = [] if hypothesis.n_equalities else hypothesis.kept
        tests = np.array([self._type_a, self._type_b])
        shared = None if len(separate) == len(behind_type_c) == len(observed) else observed
        null = simulation.of_tests(self._cone, theta, self._reference, tests, shared)
        steps = null.steps.copy()
        most_replaced = null.replaced
        notes = [f"Null simulation: {plan.described(options.errors)}."]
        for row in separate:
            try:
                steps[row], replaced = self._simulated_step(row, seed)
                most_replaced = max(most_replaced, replaced)
            except OrderstatError:
                if row in behind_type_c:
                    raise
                text = hypothesis.steps[row].text
                notes.append(f"{text!r} cannot be simulated on its own, so its p-value takes all steps to be 0.")

        if hypothesis.n_inequalities and hypothesis.is_cone:
            notes.append("The classical test's p-value comes from its usual distribution, not from the simulation.")
        if null.replaced:
            notes.append(f"{null.replaced:,} simulated data sets could not be analysed and were replaced.")
        notes += issue(on_replaced_draws(plan, hypothesis, options, simulation.draws, null.replaced, most_replaced))
        return replace(null, steps=steps, step_errors=simulation.mc_error(steps), notes=notes)

    def _simulated_step(self, row: int, seed: int) -> tuple[float, int]:
        """Return one step's p-value from draws on its boundary, and how many of those were replaced."""
        boundary = self._hypothesis.as_equalities([row])
        is_known = row in self._steps.boundary_fits and self._model.methods.maximum_likelihood
        theta = self._steps.boundary_fits[row][0] if is_known else self._null_fit(boundary)
        sampler = sampler_for(self._model, boundary, theta, self._options.errors)
        simulation = NullSimulation(self._model, sampler, self._name, self._options, seed)
        return simulation.of_step(self._hypothesis, row, theta, self._steps.statistics[0, row])

    @cached_property
    def _null_fitted_by(self) -> Estimates | None:
        sampler = self._model.simulation.sampler
        return None if sampler is None else sampler.plan.null_fitted_by

    def _null_fit(self, equalities: Hypothesis) -> Array:
        """Return the parameters to draw from: the estimates restricted to these equalities.

        They are not reported, so the simulation's solver is exact enough.
        """
        estimates = self._null_fitted_by or self._model.estimates
        fit = partial(restrict, estimates, equalities, self._model.methods.maximum_likelihood)
        if is_mild(self._fitted.estimates, equalities) and np.isfinite(theta := fit(BATCH).theta[0]).all():
            return np.asarray(theta)
        return np.asarray(fit("auto").theta[0])


def _restricted(model: Model, hypothesis: Hypothesis, name: str, observed: Statistics) -> Restricted:
    """Return the restricted estimates to report, by the fit's usual method; except that `distance` never refits."""
    by_likelihood = name in LIKELIHOOD_STATISTICS or (model.methods.maximum_likelihood and name != "profile")
    if not is_projection(hypothesis, name):
        method = "maximum likelihood" if by_likelihood else "minimum distance"
    elif name != "distance" and (by_likelihood or not hypothesis.rows.is_linear):
        return restricted_fit(model, hypothesis, by_likelihood)
    else:
        method = "minimum distance" if hypothesis.rows.is_linear else "linearised minimum distance"
    return restricted_result(model, hypothesis, observed.restriction, method)
