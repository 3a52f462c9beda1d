"""What the result of a test claims, and the second opinion on that."""

from contextlib import suppress
from dataclasses import replace
from functools import cache

from scipy import special

from ...errors import DataError, OrderstatError, collected, quietly
from ...language.expressions import Rows
from ...language.hypothesis import Hypothesis
from ..model import Model
from .comparisons.familywise import Comparisons
from .computing.options import Options
from .procedure import run_test
from .results import TestResult
from .second_opinion import Claims, check_claims, read_in, trusted_level, with_each_doubt

_PARTS = {"type_a": "the type A test", "type_b": "the type B test", "type_c": "the type C test"}
_DRAWS = 999
"""The number of draws for a simulated second opinion. It runs unasked, so it gives up precision for speed."""


def checked_test(model: Model, hypothesis: Hypothesis, options: Options, given: Hypothesis | None) -> TestResult:
    """Run the test, and warn if one of its claims does not survive the second opinion."""
    result = run_test(model, hypothesis, options, given)
    for doubted in with_each_doubt(model):
        _check(result, doubted, hypothesis, options, given)
    return result


def _check(
    result: TestResult, model: Model, hypothesis: Hypothesis, options: Options, given: Hypothesis | None
) -> None:
    """Warn if the verdict, or else a comparison, falls under the model's second opinion."""
    opinion = model.second_opinion
    if opinion.weaker is not None:
        option = opinion.option if options.statistic == "auto" else f"{opinion.option} and the default statistic"
        model = replace(model, second_opinion=replace(opinion, weaker=cache(opinion.weaker), option=option))
    retests = _Retests(model, hypothesis, options, given)
    with collected() as fallen:
        if options.errors not in opinion.errors:  # which holds for the tests, not for the comparisons
            check_claims(
                model,
                _of_tests(result),
                lambda _: hypothesis.rows,
                options.alpha,
                retests.tests,
                retests.simulated_test,
            )
    if not fallen and hypothesis.n_inequalities > 1 and retests.may_lose_a_comparison(result):
        rows_of = _rows_of_comparisons(result).__getitem__
        check_claims(
            model, _of_comparisons(result), rows_of, options.alpha, retests.comparisons, retests.simulated_comparison
        )


class _Retests:
    """The same test under other models. Each is run once."""

    def __init__(self, model: Model, hypothesis: Hypothesis, options: Options, given: Hypothesis | None) -> None:
        self._model = model
        self._hypothesis = hypothesis
        self._given = given
        self._options = Options(alpha=options.alpha, rng=0, progress=False, type_b=options.type_b, claim=options.claim)
        self._under = cache(self._run)
        self._drawn = cache(self._simulate)

    def _run(self, other: Model) -> TestResult:
        given = None if self._given is None else read_in(other, self._given, self._model)
        return run_test(other, read_in(other, self._hypothesis, self._model), self._options, given)

    def _simulate(self, other: Model, tested: Hypothesis, errors: str) -> TestResult:
        options = replace(self._options, errors=errors, draws=_DRAWS, type_b="least-favourable")
        return run_test(other, tested, options, self._given)

    def tests(self, other: Model) -> Claims:
        """Return the p-values of the tests behind the verdict, under another model."""
        return _of_tests(self._under(other))

    def comparisons(self, other: Model) -> Claims:
        """Return the adjusted p-values of the comparisons and their reversals, under another model."""
        return _of_comparisons(self._under(other))

    def simulated_test(self, other: Model, claim: str, errors: str) -> float:
        """Return the p-value of one test behind the verdict, by null simulation under another model."""
        return _of_tests(self._drawn(other, self._hypothesis, errors))[claim]

    def simulated_comparison(self, other: Model, claim: str, errors: str) -> float:
        """Return a comparison's simulated p-value when tested alone, times the factor that adjusts its usual one."""
        family, alone = _unadjusted(self._under(other))
        row = list(alone).index(claim)
        if row >= len(family.steps):
            raise DataError("A reversed step has no simulation of its own.")
        factor = self.comparisons(other)[claim] / max(alone[claim], 1e-300)
        return min(self._drawn(other, family.only(row), errors).pvalue * factor, 1.0)

    def may_lose_a_comparison(self, result: TestResult) -> bool:
        """Return whether a comparison that may be shown could fall under the second opinion.

        Adjusted p-values take long, so this uses their bounds: the unadjusted ones and Bonferroni's.
        """
        opinion = self._model.second_opinion
        alpha = self._options.alpha
        original = retested = _unadjusted(result)[1]
        with quietly(), suppress(OrderstatError):
            retested = {**original, **_unadjusted(self._under(opinion.weaker()))[1]} if opinion.weaker else original
        level = trusted_level(opinion, alpha) / len(original)
        return any(original[claim] <= alpha and retested[claim] > level for claim in original)


def _of_tests(result: TestResult) -> Claims:
    """Return the p-values of the tests behind the verdict, by the words for each test."""
    parts = {words: getattr(result, name) for name, words in _PARTS.items()}
    if result.claim == "every":
        del parts[_PARTS["type_a"]]
    pvalues = {words: part.pvalue for words, part in parts.items() if part is not None}
    return pvalues or {"the test": result.pvalue}


def _of_comparisons(result: TestResult) -> Claims:
    """Return the adjusted p-values of the comparisons, and of the reversals of the written ones.

    An established hypothesis shows each step without adjustment, so its p-value caps those of the comparisons.
    """
    assert result._comparisons is not None
    together = max(result.type_c.pvalue, result.pvalue) if result.type_c else 1.0
    rows = result._comparisons["rows"]
    shown = {repr(row["clause"]): min(row["pvalue"], together) for row in rows}
    return shown | {_reversal(row["clause"]): row["reversed_pvalue"] for row in rows if row["written"]}


def _rows_of_comparisons(result: TestResult) -> dict[str, Rows]:
    """Return the row of each comparison, by the words for it and for its reversal."""
    family = result._findings.family(result._order)[0]
    return {
        claim: family.written.select([row])
        for row, step in enumerate(family.steps)
        for claim in (repr(step.text), _reversal(step.text))
    }


def _unadjusted(result: TestResult) -> tuple[Hypothesis, Claims]:
    """Return the family of comparisons, and the unadjusted p-values of those and of the written steps' reversals."""
    findings = result._findings
    family, n_written = findings.family(result._order)
    tests = Comparisons(findings.model, family, findings.statistic)
    pvalues = list(zip(family.steps, special.stdtr(tests.df, -tests.steps.statistics[0]), strict=True))
    shown = {repr(step.text): p for step, p in pvalues}
    return family, shown | {_reversal(step.text): 1 - p for step, p in pvalues[:n_written]}


def _reversal(clause: str) -> str:
    return f"the reversal of {clause!r}"
