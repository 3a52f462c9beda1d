"""The result of `scan`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._options import listing
from ..._storage import plain
from ...errors import DataError, quietly
from ...frames.columns import label
from ...inference.describing.drawing import in_a_sentence
from ...inference.estimates import Df, Estimates
from ...inference.fit import Fit
from ...inference.model import Method, Methods, Simulation
from ...inference.presentation import CautionedResult, model_data
from ...inference.testing.results import TestResult
from ...report.figures import histogram
from ...report.overview import Labels, Words
from ...report.words import summaries
from ..linear import fit_linear
from .design import Design
from .moderation import Prior
from .outcomes import Outcomes
from .statistics import variances

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LISTED = 100
_BINS = 20


@dataclass(frozen=True, eq=False, repr=False)
class Scan(CautionedResult):
    """The tests of many outcomes.

    Attributes
    ----------
    table : DataFrame
        A row for each outcome, and for each hypothesis if they are named. `statistic` and `pvalue` are those of type
        A, or for equalities alone of the F test, and `adjusted` is that p-value after the correction. `type_b` and
        `type_c` are unadjusted p-values. The `verdict` uses `adjusted`, `type_b` and `type_c_adjusted`. An outcome
        that is `"untested"` has a `reason`.
    correction : str
    alpha : float

    Examples
    --------
    >>> import numpy as np, orderstat as ost
    >>> dose = np.repeat([0, 1, 2], 5)
    >>> simulated = np.random.default_rng(1).normal(np.outer(dose, [3, 0]))  # the first outcome rises
    >>> found = ost.scan("~ C(dose)", {"dose": dose}, "increasing(dose)", outcomes=simulated)
    >>> found.table["verdict"].tolist(), found.result(0).verdict
    (['established', 'inconclusive'], 'established')
    """

    table: pd.DataFrame
    correction: str
    alpha: float
    _texts: Mapping[Any, str]
    _design: Design
    _outcomes: Outcomes
    _prior: Prior

    def result(self, outcome: Any, hypothesis: Any = None) -> TestResult:
        """Return the whole test of one outcome, without the correction. Among several hypotheses, name one.

        Returns
        -------
        TestResult
        """
        if hypothesis is None and len(self._texts) == 1:
            (hypothesis,) = self._texts
        if hypothesis not in self._texts and list(self._texts) == [""]:
            raise DataError("This scan has one hypothesis. Give only the outcome.")
        if hypothesis not in self._texts:
            raise DataError(f"Name one of the hypotheses after the outcome: {listing(map(repr, self._texts))}.")
        position = self._outcomes.position(outcome)
        row = self.table.iloc[position * len(self._texts) + list(self._texts).index(hypothesis)]
        if row["reason"]:
            raise DataError(f"The outcome {outcome!r} was not tested: {row['reason']}.")
        fit = self._fit(position)
        return fit.test(self._texts[hypothesis], alpha=self.alpha, rng=0)

    def _fit(self, position: int) -> Fit:
        """Return the linear fit of one outcome, with its moderated variance if the scan has a prior."""
        design = self._design
        stand_in = design.formula.outcome.name
        name = label(self._outcomes.names[position])
        if "`" in name or name in map(str, design.frame.columns) or not (name and name.isprintable()):
            name = stand_in
        frame = design.frame.drop(columns=stand_in)
        y = self._outcomes.values(np.array([position]))[design.keep]
        written = name if name.isidentifier() else f"`{name}`"
        fit = fit_linear(written + design.formula.text.removeprefix(stand_in), frame.assign(**{name: y[:, 0]}))
        if not self._prior.df:
            return fit
        residual_variance, residual_df = variances(design, y)
        variance, df = self._prior.posterior(residual_variance, residual_df)
        model = fit._model.noting(Method(summaries.moderation(vars(self._prior))))
        model = model.described(title=f"{model.description.title}, with a moderated variance")
        estimates = Estimates(
            model.estimates.theta, model.estimates.root * np.sqrt(variance / residual_variance), Df(float(df[0]))
        )
        with quietly():  # it has given its cautions
            return Fit(replace(model, estimates=estimates, methods=Methods(), simulation=Simulation()))

    def apa(self, *, labels: Labels = None) -> str:
        """Return a paragraph for a paper. `labels` maps columns, levels and names to your words for them.

        Returns
        -------
        str
        """
        return summaries.of_scan(self._shown(), Words(labels))

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the histogram of the p-values, with the discoveries marked.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return histogram.plot(self._shown(), ax)

    def _shown(self, in_detail: bool = False) -> dict[str, Any]:
        return {**plain(self._summary()), "cautions": list(self.cautions)}

    def _data(self) -> dict[str, Any]:
        return {**self._summary(), "table": _records(self.table)}

    def _summary(self) -> dict[str, Any]:
        """Return what reports show of a scan: its counts, its histogram of p-values and its strongest results."""
        table = self.table
        pvalues = table["pvalue"].to_numpy()
        is_found = table["adjusted"].to_numpy() <= self.alpha
        is_doubtful = is_found & (table["type_b"].to_numpy() <= self.alpha)
        hypotheses = [
            {
                "name": name,
                "hypothesis": hypothesis.text,
                "statement": in_a_sentence(self._design.model, hypothesis),
                "main": "type_a" if hypothesis.n_inequalities else "classical",
                "found": is_found[column :: len(self._texts)].sum(),
                "found_and_contradicted": is_doubtful[column :: len(self._texts)].sum(),
                "verdicts": table["verdict"].iloc[column :: len(self._texts)].value_counts().to_dict(),
            }
            for column, (name, hypothesis) in enumerate(zip(self._texts, self._design.hypotheses, strict=True))
        ]
        below_one = pvalues < 1
        rows = np.flatnonzero(np.isnan(pvalues))
        untested = pd.DataFrame({"outcome": rows // len(self._texts), "reason": table["reason"].to_numpy()[rows]})
        return {
            "kind": "scan",
            "outcomes": len(self._outcomes.names),
            "hypotheses": hypotheses,
            "correction": self.correction,
            "alpha": self.alpha,
            "prior": vars(self._prior) if self._prior.df else None,
            "untested": untested.drop_duplicates()["reason"].value_counts().to_dict(),
            "incomplete": (table["nobs"].to_numpy()[:: len(self._texts)] < self._design.x.nobs).sum(),
            "histogram": {
                "all": np.histogram(pvalues[below_one], _BINS, (0, 1))[0],
                "found": np.histogram(pvalues[is_found], _BINS, (0, 1))[0],
                "ones": (pvalues == 1).sum(),
                "by_chance": (~np.isnan(pvalues)).sum() / _BINS,
            },
            "strongest": _records(table.iloc[strongest(table, _MOST_LISTED)]),
            "model": model_data(self._design.model),
        }


def strongest(table: pd.DataFrame, count: int) -> Array:
    """Return the positions of the `count` smallest p-values, in order. Of equal ones, the larger statistic is first."""
    pvalues = table["pvalue"].to_numpy()
    rows = np.argpartition(pvalues, min(count, len(pvalues)) - 1)[:count]
    rows = rows[~np.isnan(pvalues[rows])]
    return np.asarray(rows[np.lexsort((rows, -table["statistic"].to_numpy()[rows], pvalues[rows]))])


def _records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    return list(table.reset_index(names=table.index.names if table.index.names[0] else "outcome").to_dict("records"))
