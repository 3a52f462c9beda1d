"""The results of `Fit.restrict` and `Fit.test`."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._arrays import Array, frozen
from .._options import choice
from ..distributions.reference import Reference
from ..distributions.weights import Weights
from ..errors import DataError, warn
from ..language.hypothesis import Hypothesis
from ..report import plots, sentences
from .model import Model
from .presentation import Result, model_data, records
from .quantities import read_expressions, summary_table
from .restriction import Restriction

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Restricted(Result):
    """The estimates that satisfy a hypothesis and fit the data best.

    Attributes
    ----------
    hypothesis : str
    active : tuple of str
        The comparisons that bind, equalities included.
    method : str
        Minimum distance or maximum likelihood.
    notes : tuple of str
    """

    hypothesis: str
    active: tuple[str, ...]
    method: str
    notes: tuple[str, ...]
    _label: str
    _mentioned: tuple[str, ...]
    _theta: Array
    _model: Model

    @property
    def params(self) -> pd.Series:
        """The restricted parameters."""
        return pd.Series(self._model.shown(self._theta))

    def estimate(self, *expressions: str) -> pd.DataFrame:
        """Expressions at the restricted parameters (`estimate`) and at the `unrestricted` ones.

        There are no standard errors: near a bound a restricted estimate is far from normal.
        """
        values = read_expressions(self._model, expressions)(np.array([self._theta, self._model.theta]))[0]
        return pd.DataFrame({"estimate": values[0], "unrestricted": values[1]}, index=list(expressions))

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the unrestricted estimates with 95% intervals, and the restricted ones beside them."""
        return plots.estimates(self._estimates(), ax)

    def _estimates(self) -> list[dict[str, Any]]:
        rows = records(summary_table(self._model, self._mentioned))
        values = summary_table(self._model, self._mentioned, at=self._theta)["estimate"]
        return [
            {**row, "label": self._model.vocabulary.describe(row["name"]), "restricted": value}
            for row, value in zip(rows, values, strict=True)
        ]

    def _data(self) -> dict[str, Any]:
        return {
            "kind": "restricted",
            "hypothesis": self.hypothesis,
            "label": self._label,
            "method": self.method,
            "active": self.active,
            "params": self._model.shown(self._theta),
            "estimates": self._estimates(),
            "notes": self.notes,
            "model": model_data(self._model),
        }


def restricted_result(model: Model, hypothesis: Hypothesis, restriction: Restriction, method: str) -> Restricted:
    theta = restriction.theta[0]
    binding = [row for row, active in zip(hypothesis.kept, restriction.solution.active[0], strict=True) if active]
    active = tuple(dict.fromkeys(hypothesis.steps[row].text for row in sorted(binding)))
    faults = model.inadmissible(theta) if model.inadmissible else []
    notes = tuple(f"The restricted estimates are not admissible: {fault}." for fault in faults)
    for note in notes:
        warn(note)
    return Restricted(
        hypothesis.text,
        active,
        method,
        notes,
        hypothesis.label,
        hypothesis.mentioned,
        frozen(theta),
        model.without_data(),
    )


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
        Its denominator degrees of freedom, and the numerator's for a classical test.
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
    """

    clause: str
    label: str
    estimate: float
    se: float
    statistic: float
    df: float
    pvalue: float


@dataclass(frozen=True, eq=False, repr=False)
class TestResult(Result):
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

    @property
    def _parts(self) -> dict[str, TestPart | None]:
        return {name: getattr(self, name) for name in ("type_a", "classical", "type_c", "type_b")}

    @property
    def _main(self) -> tuple[str, TestPart]:
        return next((name, part) for name, part in self._parts.items() if part is not None)

    @property
    def statistic(self) -> float:
        """Of the first test that applies out of type A, classical, type C and type B."""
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
        """`"contradicted"`, `"established"`, `"supported"` or `"inconclusive"`, at level `alpha`."""
        return verdict({name: part.pvalue for name, part in self._parts.items() if part}, self.alpha)

    def apa(self) -> str:
        """A sentence in APA style."""
        return sentences.apa(self.to_dict())

    def plot(self, kind: str = "estimates", *, ax: "Axes | None" = None) -> "Axes":
        """Draw the `"estimates"`, or the `"null"` distribution with the observed statistic."""
        choice("kind", kind, ("estimates", "null"))
        if kind == "estimates":
            return self.restricted.plot(ax=ax)
        part = self.type_a or self.type_b or self.classical
        if part is None:
            raise DataError("This result has no null distribution to draw.")
        reference = self._reference
        scale = 1 / reference.classical(1.0)[0] if part is self.classical else 1  # from F to the chi-square scale
        grid = np.linspace(0, max(1.15 * part.statistic * scale, 10 + 2 * reference.rank), 400)[1:]
        if self._null_sample is not None:
            tail = (self._null_sample[:, [0 if self.type_a else 1]] >= grid).mean(axis=0)
        else:
            tail = (reference.tails_a(grid) if self.type_a else reference.tails_b(grid)) @ self.weights.values
        title = "type A" if self.type_a else "type B" if self.type_b else "classical"
        return plots.null_distribution(grid / scale, tail, asdict(part), title, self.alpha, ax)

    def _data(self) -> dict[str, Any]:
        restricted = self.restricted._data()
        shown = ("hypothesis", "verdict", "statistic", "pvalue", "mc_error", "alpha", "statistic_name", "method")
        return {
            "kind": "test",
            **{name: getattr(self, name) for name in (*shown, "draws", "seed", "replaced", "notes")},
            "label": restricted["label"],
            "main": self._main[0],
            **{name: part and asdict(part) for name, part in self._parts.items()},
            "steps": [asdict(step) for step in self.steps],
            "weights": self.weights.to_dict(),
            "restricted": {name: restricted[name] for name in ("method", "active", "params", "estimates")},
            "model": restricted["model"],
        }


def verdict(pvalues: dict[str, float], alpha: float) -> str:
    """The verdict from the p-values of the tests that apply."""
    against = "type_b" if "type_b" in pvalues else "classical"
    if pvalues.get(against, 1) <= alpha:
        return "contradicted"
    if pvalues.get("type_c", 1) <= alpha and pvalues.get("type_a", 0) <= alpha:
        return "established"
    return "supported" if pvalues.get("type_a", 1) <= alpha else "inconclusive"
