"""The tests of a peak, wherever it lies, and of the level with the highest estimate.

"Top" and "above" are in the direction of the claim, so for a valley or a lowest level they mean the reverse.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..._arrays import Array, independent_rows, norms
from ..._storage import plain
from ...errors import DataError, HypothesisError, quietly, warn
from ...frames.columns import Table
from ...language.expressions import Rows
from ...language.extremes import Extreme
from ...language.hypothesis import Contradictory, Hypothesis
from ...language.levels import quoted, stretches_among
from ...language.meaning import Side, Step
from ...report.overview import Labels, view_of
from ...report.words import extremes as words
from ..describing.drawing import plot_of
from ..describing.overview import overview
from ..estimating.quantities import read_extreme
from ..model import Model
from ..presentation import frame, model_data
from ..testing.comparisons.familywise import Comparisons
from ..testing.computing.mixing import require_variance
from ..testing.computing.options import Options, statistic_for
from ..testing.procedure import run_test
from ..testing.results import StepResult, TestPart, TestResult
from ..testing.second_opinion import Claims, check_claims

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Deciding(NamedTuple):
    """A comparison on which the claim rests. Its p-value allows for how it was chosen."""

    step: Step
    result: StepResult


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ExtremeResult(TestResult):
    """The test of `peak`, `valley`, `highest` or `lowest`. It is a `TestResult` whose main test is `type_c`.

    `steps` are the comparisons that decide it, with p-values that allow for their choice. A peak's `type_b` asks
    whether no umbrella fits. `restricted` and `weights` are those of the order that fits best.

    References
    ----------
    - Berger (1982), *Technometrics* 24: intersection-union tests, as that of a peak is.
    - Hung and Fithian, arXiv 1610.03944; Sood, arXiv 2503.01065: the test of a winner.

    Examples
    --------
    >>> import orderstat as ost
    >>> wins = ost.from_counts({"a": 30, "b": 55, "c": 20}, {"a": 100, "b": 100, "c": 100})
    >>> result = wins.test("highest(group)")
    >>> result.verdict, result.candidates
    ('established', ('b',))
    """

    _extreme: Extreme
    _deciding: tuple[Step, ...]

    @cached_property
    def _candidates(self) -> list[list[str]]:
        """For each group, the labels of Gupta's subset: the levels at which the top may lie."""
        findings = self._findings
        tests = _Tests(findings.model, self._extreme, findings.statistic)
        labels = self._extreme.shape.levels
        with quietly():
            return [[labels[top] for top in tests.candidates(sides, self.alpha)] for sides in self._extreme.groups]

    @property
    def candidates(self) -> tuple[str, ...] | dict[tuple[str, ...], tuple[str, ...]]:
        """The levels at which the top (or the bottom) may lie, with a confidence of `1 - alpha`.

        With `for each`, a dictionary has them for each group's labels.
        """
        by_group = [tuple(map(str, levels)) for levels in self._candidates]
        groups = self._extreme.shape.for_each
        return dict(zip(product(*groups.values()), by_group, strict=True)) if groups else by_group[0]

    @cached_property
    def _comparisons(self) -> None:
        return None

    @property
    def comparisons(self) -> pd.DataFrame:
        """The comparisons that decide the claim, in the columns of any other test's."""
        rows = [
            {"clause": step.clause, "status": "shown" if step.pvalue <= self.alpha else "open"}
            | {
                "margin": step.estimate,
                "se": step.se,
                "pvalue": step.pvalue,
                "reversed_pvalue": np.nan,
                "written": True,
            }
            for step in self.steps
        ]
        return frame(rows, "clause")

    def _described(self, *, with_curve: bool) -> dict[str, Any] | None:
        steps = self._deciding
        return overview(self._findings.model, self._extreme.chain, steps, len(steps), with_curve=with_curve)

    def apa(self, *, labels: Labels = None) -> str:
        """Return a paragraph for a paper. `labels` maps columns, levels and names to your words for them.

        Returns
        -------
        str
        """
        data = self.to_dict()
        return words.paragraph(data, view_of(data, labels))

    def plot(
        self, kind: str = "estimates", *, ax: "Axes | None" = None, data: Table = None, labels: Labels = None
    ) -> "Axes":
        """Draw the estimates, with the deciding comparisons marked. `data` adds the raw values.

        Returns
        -------
        matplotlib.axes.Axes
        """
        if kind != "estimates":
            raise DataError("The test of a peak or a winner has no single null distribution to draw. Leave kind out.")
        return plot_of(self._shown(in_detail=True), ax, data, labels)

    def _shown(self, in_detail: bool = False) -> dict[str, Any]:
        return self.to_dict() if in_detail else dict(plain({**self._findings_data(), "cautions": self.cautions}))

    def _data(self) -> dict[str, Any]:
        return {**self._findings_data(), "overview": self._overview_with_curve}

    def _findings_data(self) -> dict[str, Any]:
        """Return the data of any test's findings, with each group's candidates for the top."""
        groups = product(*self._extreme.shape.for_each.values())
        candidates = [
            {"group": group, "levels": levels} for group, levels in zip(groups, self._candidates, strict=True)
        ]
        model = model_data(self._findings.model)
        return {**super()._findings_data(), "kind": "extreme", "candidates": candidates, "model": model}


def extreme_test(model: Model, extreme: Extreme, options: Options) -> ExtremeResult:
    """Test a peak or a winner, and warn if its claim does not survive the second opinion."""
    result = _result(model, extreme, options)

    def under(weaker: Model) -> Claims:
        reread = read_extreme(weaker, extreme.chain.text)
        assert reread is not None
        return _claims(_result(weaker, reread, Options(alpha=options.alpha, rng=0, type_b=options.type_b)))

    check_claims(model, _claims(result), lambda _: extreme.chain.written, options.alpha, under)
    if extreme.is_peak and result.pvalue <= options.alpha:
        _warn_of_rigid_curve(model, extreme)
    return result


def _warn_of_rigid_curve(model: Model, extreme: Extreme) -> None:
    """Warn if a peak or valley rests on a curve that has fewer columns than steps.

    Such a curve can turn where the data do not, and few rows cannot show that.
    """
    shape = extreme.shape
    n_steps = len(shape.levels) - 1
    steps = extreme.chain.written.at(model.theta)[1][:n_steps] @ model.root
    if not stretches_among(shape.levels):
        return
    rank = len(independent_rows(steps, 1e-7))
    if rank < n_steps:
        warn(
            "curve misfit",
            f"The curve in {shape.factor} is too rigid to level off, so it can show a {shape.kind} where the data have "
            f"none. Use smooth({quoted(str(shape.factor))}) in a formula for fit_linear or fit_regression.",
        )


def check_extreme_options(options: Options, given: object = None) -> None:
    """Raise an error for null simulation or `given`, which the test of a peak or a winner does not offer."""
    if options.simulates_null:
        raise DataError("The test of a peak or a winner has no null simulation. Leave method and errors out.")
    if given is not None:
        raise HypothesisError("The test of a peak or a winner takes nothing as given. Leave given out.")


def _claims(result: ExtremeResult) -> Claims:
    """Return the p-values that the second opinion checks, by the words for what they would show."""
    kind = result._extreme.shape.kind
    claims = {f"the {kind}" if result._extreme.is_peak else f"the lead of the {kind} level": result.pvalue}
    return claims if result.type_b is None else {**claims, "the type B test": result.type_b.pvalue}


def _result(model: Model, extreme: Extreme, options: Options) -> ExtremeResult:
    """Run the intersection-union test of a peak or a winner, whose p-value is the largest of its deciding ones."""
    name = statistic_for(model, extreme.chain, options.statistic, jointly=False)
    tests = _Tests(model, extreme, name)
    groups = extreme.groups
    if extreme.is_peak:
        deciding = [tests.above_an_end(sides, end) for sides in groups for end in (0, -1)]
        umbrellas = [_best_umbrella(model, extreme, sides, options) for sides in groups]
        tops = [top for top, _ in umbrellas]
        type_b = _type_b([part for _, part in umbrellas], extreme)
    else:
        tops = [tests.top(sides) for sides in groups]
        deciding = [tests.smallest_lead(sides, top) for sides, top in zip(groups, tops, strict=True)]
        type_b = None
    best_order = run_test(model, extreme.with_tops_at(zip(groups, tops, strict=True), model.probe), options)

    weakest = max((comparison.result for comparison in deciding), key=lambda step: (step.pvalue, -step.statistic))
    null, alternative = words.HYPOTHESES[extreme.shape.kind]
    distribution = ("z", None) if np.isinf(weakest.df) else ("t", weakest.df)
    type_c = TestPart(weakest.statistic, weakest.pvalue, 0.0, null, alternative, *distribution)
    fields: dict[str, Any] = vars(best_order) | {"type_a": None, "type_b": type_b, "type_c": type_c, "classical": None}
    fields |= {
        "steps": tuple(comparison.result for comparison in deciding),
        "notes": (),
        "claim": "every",
        "statistic_name": name,
    }
    fields["_findings"] = replace(best_order._findings, statistic=name)
    return ExtremeResult(**fields, _extreme=extreme, _deciding=tuple(comparison.step for comparison in deciding))


def _best_umbrella(model: Model, extreme: Extreme, sides: Sequence[Side], options: Options) -> tuple[int, TestPart]:
    """Return the inner level whose umbrella type B rejects least, and that type B test."""
    type_b_by_top: dict[int, TestPart] = {}
    nearest = min(max(_Tests(model, extreme, "wald").top(sides), 1), len(sides) - 2)
    for top in sorted(range(1, len(sides) - 1), key=lambda top: abs(top - nearest)):
        try:
            umbrella = extreme.with_tops_at([(sides, top)], model.probe)
        except Contradictory:
            continue
        if umbrella.n_equalities:  # a rigid curve cannot turn at every level
            continue
        with quietly():  # the best order's own test gives the cautions
            part = run_test(model, umbrella, options).type_b
        assert part is not None
        type_b_by_top[top] = part
        if part.pvalue == 1:
            break
    if not type_b_by_top:
        raise HypothesisError(f"This model cannot have such a {extreme.shape.kind}. Give it a more flexible term.")
    top = max(type_b_by_top, key=lambda top: (type_b_by_top[top].pvalue, -type_b_by_top[top].statistic))
    return top, type_b_by_top[top]


def _type_b(of_groups: Sequence[TestPart], extreme: Extreme) -> TestPart:
    """Return the type B test over all groups: the smallest p-value, with Bonferroni's correction.

    One group without any umbrella contradicts the claim, so the groups share the level.
    """
    part = min(of_groups, key=lambda part: part.pvalue)
    turns = (
        "rise to an inner level and then fall"
        if extreme.shape.kind == "peak"
        else "fall to an inner level and then rise"
    )
    pvalue = min(len(of_groups) * part.pvalue, 1.0)
    return replace(part, pvalue=pvalue, null=f"the values {turns}", alternative="they do so at no level")


@dataclass(frozen=True, eq=False)
class _Tests:
    """The comparisons among one group's levels on which a peak, a winner and the candidates for the top rest."""

    model: Model
    extreme: Extreme
    statistic: str

    def _of(self, family: Hypothesis) -> Comparisons:
        comparisons = Comparisons(self.model, family, self.statistic)
        require_variance([step.text for step in family.steps], norms(comparisons.rows) != 0)
        return comparisons

    def top(self, sides: Sequence[Side]) -> int:
        """Return the position of the level with the top estimate."""
        above_first: Rows = self.extreme.comparisons((side, sides[0]) for side in sides[1:]).written
        return int(np.argmax([0, *above_first.at(self.model.theta)[0]]))

    def above_an_end(self, sides: Sequence[Side], end: int) -> _Deciding:
        """Return Dunnett's one-sided test that some inner level lies above this end."""
        tests = self._of(self.extreme.above_an_end(sides, end))
        pvalues = tests.adjusted().single_step
        strongest = int(np.lexsort((-tests.steps.statistics[0], pvalues))[0])
        return _deciding(tests, strongest, pvalues[strongest])

    def smallest_lead(self, sides: Sequence[Side], top: int) -> _Deciding:
        """Return the two-sided test of the winner's smallest standardized lead (Hung and Fithian 2019)."""
        tests = self._of(self.extreme.above_the_others(sides, top))
        pvalues = _one_sided(tests)
        closest = int(np.lexsort((tests.steps.statistics[0], -pvalues))[0])
        return _deciding(tests, closest, min(2 * pvalues[closest], 1.0))

    def candidates(self, sides: Sequence[Side], alpha: float) -> list[int]:
        """Return Gupta's subset: the levels that no other beats by Dunnett's test, with the level as control.

        Beating also takes a two-sided test at `alpha`, so that no level is left alone before it is a proven winner.
        """
        top = self.top(sides)
        others = [level for level in range(len(sides)) if level != top]
        behind_top = _one_sided(self._of(self.extreme.above_the_others(sides, top)))
        kept = [top]
        for level, pvalue in zip(others, behind_top, strict=True):
            if pvalue <= alpha / max(len(others), 2):  # by Bonferroni's bound, which spares the integration
                continue
            tests = self._of(
                self.extreme.comparisons((side, sides[level]) for side in sides if side is not sides[level])
            )
            if _one_sided(tests).min() > alpha / 2 or tests.adjusted().single_step.min() > alpha:
                kept.append(level)
        return sorted(kept)


def _one_sided(tests: Comparisons) -> Array:
    """Return each comparison's unadjusted one-sided p-value."""
    return np.asarray(special.stdtr(tests.df, -tests.steps.statistics[0]))


def _deciding(tests: Comparisons, row: int, pvalue: float) -> _Deciding:
    """Return one row of the comparisons as the deciding one, with a p-value that allows for its choice."""
    step, steps = tests.family.steps[row], tests.steps
    numbers = (steps.margins[0, row], steps.standard_errors[0, row], steps.statistics[0, row], tests.df[row], pvalue)
    return _Deciding(step, StepResult(step.text, step.label, *map(float, numbers)))
