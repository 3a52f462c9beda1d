"""A test's parts and notes, in the user's labels."""

import numpy as np

from ..._options import listing
from ...distributions.reference import Reference
from ...language.hypothesis import Hypothesis
from .computing.options import Options
from .results import StepResult, TestPart


def notes_on(hypothesis: Hypothesis, options: Options, statistic: str) -> list[str]:
    """Return the notes on which tests do not apply to this hypothesis, and on how to read those that do."""
    steps = hypothesis.steps
    notes = []
    if any(step.is_tested_on_link for step in steps):
        notes.append("Two Response[...] are compared on the link's scale, and their margin is on that scale too.")
    if not hypothesis.n_inequalities:
        notes.append("With equalities alone there is no type A, B or C test; the classical test applies.")
        if options.method == "simulated-weights":
            notes.append("There are no mixing weights to simulate, so the p-value is exact.")
    elif hypothesis.n_equalities:
        notes.append("There is no type C test, because data cannot establish an exact equality.")
    if not hypothesis.is_cone:
        notes.append(
            "There is no type A or classical test, because the constraints cannot all be equalities at once "
            "(as in a range)."
        )
        if options.type_b != "conditional":
            notes[-1] += " Type B takes all bounds to be close, which is conservative."
    notes += hypothesis.notes
    if implied := [step.text for row, step in enumerate(steps) if row not in hypothesis.kept]:
        notes.append(f"Implied by the other clauses, and so not counted: {listing(implied)}.")
    if hypothesis.rows.has_operations:
        notes.append(
            "The hypothesis is nonlinear, so its p-values are large-sample approximations. "
            "They fail where a denominator, or both factors of a product, may be near 0."
        )
    if statistic == "profile" and hypothesis.rows.denominators:
        notes.append("A ratio is tested as by Fieller, and is never more significant than its denominator's sign.")
    return notes


class Wording:
    """Builds each part with its null and alternative in the user's labels."""

    def __init__(self, hypothesis: Hypothesis, reference: Reference) -> None:
        self._stated = hypothesis.label
        chains: list[list[str]] = []
        for step in (hypothesis.steps[row] for row in sorted(hypothesis.kept)):
            if not chains or chains[-1][-1] != step.left:
                chains.append([step.left])
            chains[-1].append(step.right)
        self._flat = "; ".join(" = ".join(chain) for chain in chains)
        self._mixture = (reference.name, None if np.isinf(reference.df) else float(reference.df))

    def type_a(self, statistic: float, pvalue: float, error: float) -> TestPart:
        return TestPart(float(statistic), float(pvalue), float(error), self._flat, self._stated, *self._mixture)

    def type_b(self, statistic: float, pvalue: float, error: float) -> TestPart:
        against = "at least one step is violated"
        return TestPart(float(statistic), float(pvalue), float(error), self._stated, against, *self._mixture)

    def type_c(self, weakest: StepResult, error: float) -> TestPart:
        distribution = ("z", None) if np.isinf(weakest.df) else ("t", weakest.df)
        null = "at least one step does not hold"
        return TestPart(weakest.statistic, weakest.pvalue, error, null, "every step holds strictly", *distribution)

    def classical(self, reference: Reference, wald: float, pvalue: float, error: float) -> TestPart:
        """Return the F or chi-square test that all rows are 0, from its Wald statistic."""
        statistic, df = reference.classical(wald)
        name, df2 = ("chi-square", None) if np.isinf(df) else ("F", df)
        against = "at least one of these equalities fails"
        return TestPart(float(statistic), float(pvalue), float(error), self._flat, against, name, df2, reference.rank)
