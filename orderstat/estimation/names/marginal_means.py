"""The names `Fitted[...]`, `Response[...]` and `Slope[...]` of a model with a formula."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Array
from ..._options import listing
from ...errors import DataError, HypothesisError
from ...frames.formulas.averaging.grid import ReferenceGrid
from ...language.expressions import Expression, apply_operation
from ...language.ranges import LINKS, Range
from ...language.vocabulary import Baseline
from .conditions import Conditions, Point, split_name
from .level_labels import LevelVocabulary

_NO_INTERCEPT = Baseline(
    "an unknown origin",
    "This model has no intercept of its own, so a marginal mean can only be compared with others. For the hazard ratio "
    "or the odds ratio of the levels b and a, write exp(b - a).",
)
PREDICTORS = {"inverse": "inverse of the mean", "probit": "probit", "cloglog": "complementary log-log"}
_AXES = {"Fitted[": "marginal mean of", "Slope[": "slope of", "Std[": "standardized slope of"}


@dataclass(frozen=True, eq=False)
class Margins:
    """A reference grid, and for a model that another library coded, the way from its columns to the parameters."""

    grid: ReferenceGrid
    to_parameters: Array | None = None
    undetermined: Array | None = None
    """The directions in the grid's columns that the data leave open."""
    has_origin: bool = True

    def __call__(self) -> "Margins":
        return self

    def coefficients(self, row: Array) -> Array:
        """Return a row of the grid as weights on the model's parameters, and refuse one that is not estimable."""
        gaps = self.undetermined
        if gaps is not None:
            rests_on_gap = np.abs(row @ gaps) > 1e-7 * np.abs(row) @ np.abs(gaps)
            if rests_on_gap.any():
                raise DataError("It needs a cell that is empty, or terms that are confounded.")
        if self.to_parameters is None:
            return row
        coefficients = row @ self.to_parameters
        exceeds_rounding = np.abs(coefficients) > 1e-11 * np.abs(row) @ np.abs(self.to_parameters)
        return np.where(exceeds_rounding, coefficients, 0)


class FormulaVocabulary(LevelVocabulary):
    """The vocabulary of a model with a formula, whose marginal means and slopes come from a reference grid.

    `margins` is called once a name needs it, and may refuse with a `DataError`. `link` is for `Response`.
    """

    def __init__(
        self,
        parameters: Sequence[str],
        levels: Mapping[str, Sequence[object]],
        margins: Callable[[], Margins],
        link: str | None = None,
        hidden: Sequence[str] = (),
    ) -> None:
        super().__init__(parameters, levels, hidden)
        self._margins = margins
        self.link = link
        self._known: dict[str, Expression | None] = {}

    @property
    def conditions(self) -> Conditions:
        grid = self._margins().grid
        stretches = {name: curve.labels for name, curve in grid.curves.items()}
        gaps = {name: curve.gaps for name, curve in grid.curves.items()}
        return Conditions(grid.labels, grid.means, curves=stretches, gaps=gaps)

    def marginal(self, point: Point, slope_of: str | None) -> Expression:
        margins = self._margins()
        if slope_of is not None:
            return Expression(margins.coefficients(margins.grid.slope(slope_of, point)))
        row = margins.grid.row(point)
        if margins.has_origin:
            return Expression(margins.coefficients(row))
        # The origin is arbitrary, so covariates count from their means. Far from 0, they would cost digits.
        return Expression(margins.coefficients(row - margins.grid.covariates_at_means), 0.0, {_NO_INTERCEPT: 1.0})

    def resolve(self, name: str) -> Expression | None:
        if name not in self._known:
            try:
                self._known[name] = super().resolve(name) or self._response(name)
            except DataError as error:
                raise DataError(f"{name!r} cannot be estimated. {error}") from None
        return self._known[name]

    def _response(self, name: str) -> Expression | None:
        """Return `Response[...]`, which is `Fitted[...]` through the inverse link; `None` for any other name."""
        kind, parts = split_name(name) or ("", [])
        if kind != "Response":
            return None
        if self.link != "identity" and f"{self.link} link" not in LINKS:
            raise HypothesisError(
                "Response[...] needs an outcome that is a column or its log, or a model with a logit, probit, cloglog, "
                "log or inverse link. Transform Fitted[...] yourself, as in exp(Fitted[b] - Fitted[a])."
            )
        fitted = self.marginal(self.conditions.read(parts), None)
        if self.link == "identity":
            return replace(fitted, range=Range(-np.inf, np.inf))
        return apply_operation(f"{self.link} link", fitted)

    def averaged_over(self, fixed: Collection[str]) -> list[str]:
        conditions = self.conditions
        factors = [name for name in conditions.factors if name not in fixed]
        covariates = [name for name in conditions.covariates if name not in fixed and name not in factors]
        phrases = [f"with the levels of {listing(factors)} weighted equally"] if factors else []
        return phrases + ([f"at the mean of {listing(covariates)}"] if covariates else [])

    def reported(self, name: str) -> str | None:
        known = self._known.get(name)
        return None if known and _NO_INTERCEPT in known.terms else super().reported(name)

    def axis_label(self, outcome: str, names: Sequence[str]) -> str:
        for kind, words in _AXES.items():
            if outcome and names and all(name.startswith(kind) for name in names):
                return f"{words} {outcome}"
        if names and all(name.startswith("Response[") for name in names):
            return f"expected {untransformed(outcome)[0].removesuffix(' (linear predictor)')}"
        return super().axis_label(outcome, names)

    def hint(self, name: str) -> str:
        if name.startswith("Std["):
            return (
                " Std[...] needs least squares on complete rows, with an intercept, no redundant column and no "
                "precision weights, and errors that are plain, HC or clustered. "
                "For restricted estimates, the hypothesis must mention it."
            )
        return super().hint(name)


def untransformed(outcome: str) -> tuple[str, str | None]:
    """Return a formula's outcome without a plain `log(...)` around it, and the link that the outcome stands for.

    The link is "identity", "log", "logarithmic" for any other logarithm of one column, or else `None`.
    """
    if match := re.fullmatch(r"(?:np\.|numpy\.)?log\(([\w.]+|`[^`]*`)\)", outcome):
        return match[1], "log"
    columns = set(re.findall(r"`[^`]*`|(?<![\w.])[^\W\d][\w.]*(?![\w.(])", outcome))
    if len(columns) == 1 and re.search(r"\blog(2|10|1p)?\(", outcome):  # the log of a ratio of two has a true 0
        return outcome, "logarithmic"
    return outcome, None if re.search(r"[(*/^]", outcome) else "identity"
