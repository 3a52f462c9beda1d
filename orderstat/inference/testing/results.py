"""The result of `Fit.test`."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._options import choice
from ..._storage import plain
from ...distributions.reference import Reference
from ...distributions.weights import Weights
from ...errors import DataError, warn
from ...frames.columns import Table
from ...language.order import Order
from ...report import claims
from ...report.figures import plots, steps
from ...report.overview import Labels, Overview
from ...report.words import paper
from ..describing.drawing import plot_of, table_of
from ..describing.overview import overview
from ..estimating.restricted import Restricted
from ..presentation import CautionedResult, frame, model_data
from .comparisons.findings import Findings, order_data

if TYPE_CHECKING:
    from matplotlib.axes import Axes

VERDICTS = ("contradicted", "established", "supported", "inconclusive")


@dataclass(frozen=True)
class TestPart:
    """One test within a `TestResult`.

    Attributes
    ----------
    statistic, pvalue : float
    mc_error : float
        The Monte Carlo standard error of the p-value; 0 where nothing was simulated.
    null, alternative : str
        In the model's labels.
    distribution : str
        The reference distribution, unless the p-value comes from null simulation.
    df, df1 : float or None
        Its denominator degrees of freedom, and the numerator's for a classical or conditional test.

    Examples
    --------
    >>> import numpy as np, orderstat as ost
    >>> fit = ost.from_estimates({"a": 0.0, "b": 3.0, "c": 2.0}, np.eye(3))
    >>> part = fit.test("a < b < c").type_b
    >>> round(part.statistic, 2), round(part.pvalue, 2)  # c lies below b, but by no more than chance explains
    (0.5, 0.5)
    """

    __test__ = False

    statistic: float
    pvalue: float
    mc_error: float
    null: str
    alternative: str
    distribution: str
    df: float | None
    df1: int | None = None


@dataclass(frozen=True)
class StepResult:
    """One comparison on its own. `estimate` is the side expected to be larger minus the other side.

    `statistic` is the signed square root of the chosen statistic, which for F-bar and Wald is the t ratio. The p-value
    is one-sided for an inequality and two-sided for an equality.

    Examples
    --------
    >>> import numpy as np, orderstat as ost
    >>> fit = ost.from_estimates({"a": 0.0, "b": 3.0, "c": 2.0}, np.eye(3))
    >>> [(step.clause, round(step.pvalue, 3)) for step in fit.test("a < b < c").steps]
    [('a < b', 0.017), ('b < c', 0.76)]
    """

    clause: str
    label: str
    estimate: float
    se: float
    statistic: float
    df: float
    pvalue: float


@dataclass(frozen=True, eq=False, repr=False)
class TestResult(CautionedResult):
    """The tests of one hypothesis, and their verdict.

    Attributes
    ----------
    type_a, type_b, type_c, classical : TestPart or None
        `None` where a test does not apply; `notes` says why.
    steps : tuple of StepResult
        Every comparison in the hypothesis.
    weights : Weights
        The mixing weights; after null simulation, their frequencies among the draws.
    restricted : Restricted
    statistic_name, method : str
        What `"auto"` resolved to.
    draws, seed : int or None
        What a simulation used. Passing `seed` as `rng` repeats it.
    replaced : int
        Simulated data sets that could not be analysed and were drawn again.
    given : str or None
        The equalities that were taken for granted.
    claim : str
        `"some"` or `"every"`.

    References
    ----------
    - Bartholomew (1959), *Biometrika* 46; Kudô (1963), *Biometrika* 50; Wolak (1987), *JASA* 82; Silvapulle and Sen
      (2005), *Constrained Statistical Inference*, Wiley: types A and B.
    - Berger (1982), *Technometrics* 24: type C, an intersection-union test.

    Examples
    --------
    >>> import numpy as np, orderstat as ost
    >>> fit = ost.from_estimates({"a": 0.0, "b": 3.0, "c": 2.0}, np.eye(3))
    >>> result = fit.test("a < b < c")
    >>> result.verdict, result.comparisons["status"].to_dict()
    ('supported', {'a < b': 'shown', 'b < c': 'open', 'a < c': 'open'})
    """

    __test__ = False

    hypothesis: str
    statistic_name: str
    method: str
    alpha: float
    type_a: TestPart | None
    type_b: TestPart | None
    type_c: TestPart | None
    classical: TestPart | None
    steps: tuple[StepResult, ...]
    weights: Weights
    restricted: Restricted
    draws: int | None
    seed: int | None
    replaced: int
    notes: tuple[str, ...]
    _null_sample: Array | None
    _reference: Reference
    _findings: Findings
    given: str | None = None
    _given_pvalue: float | None = None
    _given_words: str | None = None
    claim: str = "some"

    @property
    def _parts(self) -> dict[str, TestPart | None]:
        return {name: getattr(self, name) for name in ("type_a", "classical", "type_c", "type_b")}

    @property
    def _main(self) -> tuple[str, TestPart]:
        """The name and the part of the test whose statistic and p-value stand for the whole result."""
        if self.claim == "every" and self.type_c:
            return "type_c", self.type_c
        return next((name, part) for name, part in self._parts.items() if part is not None)

    @property
    def statistic(self) -> float:
        """The main test's statistic: type C's with `claim="every"`, else the first of type A, classical, C and B."""
        return self._main[1].statistic

    @property
    def pvalue(self) -> float:
        """The p-value that belongs to `statistic`."""
        return self._main[1].pvalue

    @property
    def mc_error(self) -> float:
        """The Monte Carlo standard error of `pvalue`."""
        return self._main[1].mc_error

    @property
    def verdict(self) -> str:
        """The verdict at level `alpha`: `"contradicted"`, `"established"`, `"supported"` or `"inconclusive"`."""
        return verdict({name: part.pvalue for name, part in self._parts.items() if part}, self.alpha, self.claim)

    @cached_property
    def _order(self) -> Order:
        return Order(self._findings.hypothesis)

    @cached_property
    def _comparisons(self) -> dict[str, Any] | None:
        """The written and implied comparisons, with their adjusted p-values and statuses, if there are any."""
        comparisons = self._findings.comparisons(self._order)
        if not comparisons:
            return comparisons
        if self.method == "null-simulation":
            self._respect_simulation(comparisons["rows"])
        return claims.with_statuses(comparisons, self.alpha, self.verdict == "established")

    @cached_property
    def _comparisons_with_limits(self) -> dict[str, Any] | None:
        """The comparisons with their limits. Those can take further fits, so screen, table and figure omit them."""
        if not self._comparisons:
            return self._comparisons
        return self._findings.with_limits(self._findings_data(), self._order)

    def _respect_simulation(self, rows: list[dict[str, Any]]) -> None:
        """Raise the rows' adjusted p-values in place, so that they claim nothing that the simulation denies.

        They come from the usual distribution, even where the tests are simulated.
        """
        written = zip(self._findings.hypothesis.steps, self.steps, strict=True)
        alone = [result.pvalue for step, result in written if step.relation != "="]
        least = 1 / (1 + (self.draws or 0))  # no draw reached the statistic, so the true p-value may be far smaller
        for position, row in enumerate(rows):
            simulated = max(self.type_a.pvalue if self.type_a else 0, alone[position] if row["written"] else 0)
            if simulated > self.alpha:
                row["pvalue"] = max(row["pvalue"], simulated)
            if row["written"] and alone[position] > least:  # adjusting cannot lower a p-value
                row["pvalue"] = max(row["pvalue"], alone[position])
            if row["written"] and self.type_b:
                against = self.type_b.pvalue if len(self.steps) == 1 else 1 - alone[position]
                if against > self.alpha:
                    for key in ("reversed_pvalue", "reversed_unadjusted"):
                        row[key] = max(row[key], against)

    @cached_property
    def _overview(self) -> dict[str, Any] | None:
        return self._described(with_curve=False)

    @cached_property
    def _overview_with_curve(self) -> dict[str, Any] | None:
        """The overview with any fitted curve. That takes long, so the screen and the table do without it."""
        return self._described(with_curve=True) if self._overview and self._overview["stretches"] else self._overview

    def _described(self, *, with_curve: bool) -> dict[str, Any] | None:
        """Return the overview, whose steps are the written inequalities, the equalities, and the implied ones."""
        hypothesis = self._findings.hypothesis
        listed = list(hypothesis.steps)
        if self._comparisons:
            listed.sort(key=lambda step: step.relation == "=")
            family, count = self._findings.family(self._order)
            listed += family.steps[count:]
        model, restricted = self._findings.model, self.restricted._theta
        return overview(model, hypothesis, listed, len(hypothesis.steps), restricted, with_curve=with_curve)

    @property
    def comparisons(self) -> pd.DataFrame:
        """Each inequality, and each that follows from them, with its `status`: shown, open or reversed.

        `pvalue` is the step-down p-value among all of them, and `reversed_pvalue` that of the opposite inequality
        among the `written` ones. They are worked out when first asked for.
        """
        columns = ["status", "margin", "se", "pvalue", "reversed_pvalue", "written"]
        if self._comparisons is None:
            return pd.DataFrame(columns=columns)
        return frame(self._comparisons["rows"], "clause")[columns].astype({"reversed_pvalue": float})

    @property
    def table(self) -> pd.DataFrame:
        """The printed table: a row for each level or side, with the step that ends there.

        After the factors come `estimate`, its 95% limits `lower` and `upper`, and the `restricted` estimate; then what
        is `expected`, the `step` with its own limits, its adjusted `pvalue` and its `status`. Last come each level's
        size `n` and its `observed` mean, proportion, rate or number of events, and any `margin` of the step.
        """
        return table_of(self._shown())

    def apa(self, *, labels: Labels = None) -> str:
        """Return a paragraph for a paper. `labels` maps columns, levels and names to your words for them.

        Returns
        -------
        str
            What was done, what was shown, and every caution.
        """
        return paper.of_test(self.to_dict(), labels)

    def plot(
        self, kind: str = "estimates", *, ax: "Axes | None" = None, data: Table = None, labels: Labels = None
    ) -> "Axes":
        """Draw the `"estimates"` with each step marked, or the `"null"` distribution.

        `data` adds the raw values, or the observed proportions or rates, and `labels` is as in `apa`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        choice("kind", kind, ("estimates", "null"))
        if kind == "estimates":
            shown = {**self._shown(), "overview": plain(self._overview_with_curve)}
            has_figure = (view := Overview.of(shown)) is not None and steps.can_be_drawn(view)
            if has_figure or data is not None:
                return plot_of(shown, ax, data, labels)
            warn(
                "figure",
                "This hypothesis has too many sides, or none with an estimate, so its steps are not marked. See table.",
            )
            return self.restricted.plot(ax=ax)
        if data is not None:
            raise DataError("The null distribution has no raw values. Leave data out.")
        return self._plot_null(ax)

    def _plot_null(self, ax: "Axes | None") -> "Axes":
        """Draw the null distribution of type A, or else of type B or the classical test, with its statistic marked."""
        part = self.type_a or self.type_b or self.classical
        if part is None:
            raise DataError("This result has no null distribution to draw.")
        reference = self._reference
        scale = 1 / reference.classical(1.0)[0] if part is self.classical else 1  # from F to the chi-square scale
        grid = np.linspace(0, max(1.15 * part.statistic * scale, 10 + 2 * reference.rank), 400)[1:]
        if self._null_sample is not None:
            tail = (self._null_sample[:, [0 if self.type_a else 1]] >= grid).mean(axis=0)
        elif part is self.type_b and part.df1 is not None:
            tail = reference.violation_tails(grid, np.array([part.df1]))[:, 0]
        else:
            tail = (reference.tails_a(grid) if self.type_a else reference.tails_b(grid)) @ self.weights.values
        if self.type_a:
            title = "type A"
        elif self.type_b:
            title = "type B"
        else:
            title = "classical"
        return plots.null_distribution(grid / scale, tail, asdict(part), title, self.alpha, ax)

    def _shown(self, in_detail: bool = False) -> dict[str, Any]:
        if in_detail or self._overview is None:
            return self.to_dict()
        return dict(plain({**self._findings_data(), "cautions": self.cautions}))

    def _data(self) -> dict[str, Any]:
        """Return the whole result as plain data: the findings, and the parts that are slow to find."""
        restricted = self.restricted._data()
        order = order_data(self.restricted._model, self._order, self.restricted._theta, self.restricted._mentioned)
        return {
            **self._findings_data(),
            "overview": self._overview_with_curve,
            "comparisons": self._comparisons_with_limits,
            "order": order,
            "weights": self.weights.to_dict(),
            "restricted": {name: restricted[name] for name in ("method", "active", "params", "estimates")},
        }

    def _findings_data(self) -> dict[str, Any]:
        """Return the part of the result's data that the screen needs, which leaves out what is slow to find."""
        shown = ("hypothesis", "verdict", "statistic", "pvalue", "mc_error", "alpha", "statistic_name", "method")
        return {
            "kind": "test",
            **{name: getattr(self, name) for name in (*shown, "draws", "seed", "replaced", "notes", "claim")},
            "label": self._findings.hypothesis.label,
            "main": self._main[0],
            **{name: part and asdict(part) for name, part in self._parts.items()},
            "steps": [asdict(step) for step in self.steps],
            "shapes": [shape.to_dict() for shape in self._findings.hypothesis.shapes],
            "overview": self._overview,
            "given": self.given,
            "given_words": self._given_words,
            "given_pvalue": self._given_pvalue,
            "comparisons": self._comparisons,
            "model": model_data(self.restricted._model),
        }


def verdict(pvalues: dict[str, float], alpha: float, claim: str = "some") -> str:
    """Return the verdict from the p-values of the tests that apply. A claim of every step does without type A."""
    type_a = pvalues.get("type_a", np.nan) if claim == "some" else np.nan
    against = pvalues.get("type_b", pvalues.get("classical", np.nan))
    return VERDICTS[verdict_codes(type_a, against, pvalues.get("type_c", np.nan), alpha)]


def verdict_codes(type_a: Any, against: Any, type_c: Any, alpha: float) -> Any:
    """Return the verdicts as positions in `VERDICTS`, from p-values that are NaN where a test does not apply."""
    is_established = (type_c <= alpha) & (np.isnan(type_a) | (type_a <= alpha))
    return np.where(against <= alpha, 0, np.where(is_established, 1, np.where(type_a <= alpha, 2, 3)))
