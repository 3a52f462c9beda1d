"""The results of `power` and `sample_size`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..errors import DataError
from ..inference.presentation import CautionedResult
from ..report.figures import plots
from ..report.overview import Labels, Words
from ..report.words import summaries

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def table_row(allocation: str, n: int, columns: dict[str, Any], failed: int) -> dict[str, Any]:
    """Return one row of a power table, with the tests' `columns` between the design and the failed studies."""
    return {"allocation": allocation, "n": n, **columns, "failed": failed}


def rate_columns(test: str, rate: float, draws: int) -> dict[str, float]:
    """Return the table's columns for a simulated rate and its binomial standard error."""
    return {test: float(rate), f"{test}_error": float(np.sqrt(rate * (1 - rate) / draws))}


@dataclass(frozen=True, eq=False, repr=False)
class _Planned(CautionedResult):
    """What a power and a sample size have in common: a table of designs, and how it was computed."""

    hypothesis: str
    alpha: float
    method: str
    draws: int | None
    seed: int | None
    notes: tuple[str, ...]
    _rows: tuple[dict[str, Any], ...]
    _study: dict[str, Any] = field(default_factory=dict, kw_only=True)
    """The study in words: its `statement`, `population`, `sizes` and `methods`, and a comparison's `goal`.

    Where `n` counts anything but observations, `counted` names that.
    """
    _test: str = field(kw_only=True)
    """The name of the test that was asked for, or of the hypothesis's main test."""

    @property
    def table(self) -> pd.DataFrame:
        """A table with a row for each `allocation` and `n`: each test's power, its Monte Carlo error, and `failed`.

        That of a `RegressionPopulation` also has each row's `method` and `draws`.
        """
        return pd.DataFrame(list(self._rows))

    def apa(self, *, labels: Labels = None) -> str:
        """Return a paragraph for a preregistration or a paper, with all that was assumed.

        `labels` maps columns, levels and names to your words for them.

        Returns
        -------
        str
        """
        return summaries.of_planned(self.to_dict(), Words(labels))

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the power curves."""
        return plots.power(self.to_dict(), ax)

    def _data(self) -> dict[str, Any]:
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return {**public, "study": self._study, "table": self._rows}


@dataclass(frozen=True, eq=False, repr=False)
class Power(_Planned):
    """The chance that each test rejects.

    For a single design, `type_a`, `type_c` and `classical` give it as numbers (`None` where a test does not
    apply). `power` is that of the `test` that was asked for; by default of the first of type A, classical and type C
    that applies, or for a comparison the chance of the support aimed at. For several designs, use `table`.

    `method` is `"refit"` where every row rests on whole data sets that were drawn and fitted.

    Examples
    --------
    >>> import orderstat as ost
    >>> found = ost.power(ost.Population([0, 0.3, 0.6]), "AE20 > AE10 > 0", n=120, rng=1)
    >>> found.table[["type_a", "classical"]].round(1).to_dict("records")  # the order test has more power
    [{'type_a': 0.8, 'classical': 0.7}]
    """

    def _single(self, key: str) -> float | None:
        """Return a column's value in the table's only row, or `None` if there is no such column."""
        if len(self._rows) > 1:
            raise DataError("This result holds several designs. Read their power from .table.")
        return self._rows[0].get(key)

    @property
    def power(self) -> float:
        return self._single(self._test) or 0.0

    @property
    def mc_error(self) -> float:
        """The Monte Carlo standard error of `power`."""
        return self._single(f"{self._test}_error") or 0.0

    @property
    def type_a(self) -> float | None:
        return self._single("type_a")

    @property
    def type_c(self) -> float | None:
        return self._single("type_c")

    @property
    def classical(self) -> float | None:
        return self._single("classical")

    def _data(self) -> dict[str, Any]:
        return {"kind": "power", "test": self._test, **super()._data()}


@dataclass(frozen=True, eq=False, repr=False)
class SampleSize(_Planned):
    """The total sample size at which a test reaches a power.

    Attributes
    ----------
    n : int
    n_error : float
        Its approximate Monte Carlo standard error.
    classical_n : int or None
        What the classical test needs.
    test : str
    target : float

    Examples
    --------
    >>> import orderstat as ost
    >>> found = ost.sample_size(ost.Population([0, 0.5, 1]), "AE20 > AE10 > 0", draws=1000, rng=1)
    >>> found.n < found.classical_n  # the order test needs fewer people
    True
    """

    n: int
    n_error: float
    classical_n: int | None
    test: str
    target: float

    def _data(self) -> dict[str, Any]:
        return {"kind": "sample_size", **super()._data()}
