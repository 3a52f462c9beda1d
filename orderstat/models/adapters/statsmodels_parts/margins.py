"""Marginal means and standardized coefficients of a statsmodels fit, worked out when a name needs them.

The formula was evaluated as Python, by patsy or formulaic. It is read again here, and used only if that gives the same
model: every column of the fit's design must be a combination of ours.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...._arrays import Array, norms
from ...._options import listing
from ....errors import DataError, quietly
from ....estimation.names.marginal_means import Margins
from ....estimation.names.standardized import mentions_standardized, with_standardized
from ....estimation.regression.least_squares import LeastSquares
from ....estimation.regression.linear_model import Regression
from ....frames.columns import label
from ....frames.formulas.averaging.grid import ReferenceGrid
from ....frames.formulas.matrix.design import design_matrix
from ....frames.formulas.matrix.evaluation import evaluate, formula_columns
from ....frames.formulas.parsing.formula import parse_right_side
from ....inference.model import Model

_ADVICE = "Compute such terms as columns, drop incomplete rows, and refit; or write the mean in coefficients."


@dataclass(frozen=True, eq=False)
class _Source:
    right_side: str
    frame: pd.DataFrame
    design: pd.DataFrame
    frequencies: Array | None


class LazyMargins:
    """A fit's marginal means. The columns are copied at once, but the grid is worked out only when needed or stored."""

    def __init__(self, model: Any, parameters: Sequence[str]) -> None:
        self._parameters = list(parameters)
        self._state: _Source | Margins | str = _copied(model, self._parameters)

    def __call__(self) -> Margins:
        self._settle()
        if not isinstance(self._state, Margins):
            raise DataError(self._state)
        return self._state

    def factors(self, model: Any, factors: Iterable[str]) -> dict[str, tuple[list[str], Array]]:
        """Return the labels and the rows' codes of the factors that are plain columns, with or without `C()`."""
        used = self._state.frame if isinstance(self._state, _Source) else pd.DataFrame()
        coded = {}
        for name in (re.sub(r"^C\((\w+)[,)].*", r"\1", factor) for factor in factors):
            if isinstance(used.get(name), pd.Series):
                levels = pd.Categorical(model.data.frame[name]).remove_unused_categories().categories
                labels = [level if isinstance(level, str) else label(level) for level in levels]
                coded[name] = labels, levels.get_indexer(used[name].dropna())
        return coded

    def __getstate__(self) -> dict[str, Any]:
        self._settle()
        return vars(self)

    def _settle(self) -> None:
        """Replace the copied columns by the margins, or by the reason why there are none."""
        if isinstance(self._state, _Source):
            try:
                with quietly():
                    self._state = _margins(self._state, self._parameters)
            except DataError as error:
                self._state = f"orderstat cannot rebuild this formula's design. {_ADVICE} {error}"


def _copied(model: Any, parameters: list[str]) -> _Source | str:
    """Return a copy of what marginal means need of the model, or the reason why it cannot have them."""
    formula = getattr(model, "formula", None)
    frame = getattr(model.data, "frame", None)
    design = getattr(model.data, "orig_exog", None)
    if not (isinstance(formula, str) and isinstance(frame, pd.DataFrame) and isinstance(design, pd.DataFrame)):
        return "Marginal means need a model that was fitted to a DataFrame from a formula. Use statsmodels.formula.api."
    if not set(design.columns) <= set(parameters):
        return "Marginal means need a model with one linear predictor. Write the mean in coefficients."
    right_side = formula.partition("~")[2] or formula
    frame = frame.loc[:, [str(name) in right_side for name in frame.columns]]
    if len(frame) != len(design) or not frame.index.equals(design.index):
        if not (frame.index.is_unique and design.index.isin(frame.index).all()):
            return "The rows that the fit used cannot be told from its index. Call reset_index() and refit."
        frame = frame.loc[design.index]
    frame = frame.copy()
    for name in frame.columns.intersection(design.columns):  # the table may have changed since, as MICE's does
        frame[name] = design[name].to_numpy()
    frequencies = getattr(model, "freq_weights", None)
    return _Source(right_side, frame, design.copy(), None if frequencies is None else np.array(frequencies, float))


def _margins(source: _Source, parameters: list[str]) -> Margins:
    """Return the margins of the formula as read here, in the fit's parameters; or refuse if the designs differ."""
    formula = parse_right_side(f"~{source.right_side}", source.frame.columns)
    frame = source.frame.assign(**{formula.outcome.name: 0.0})
    evaluated = evaluate(formula, formula_columns(formula, frame), slice(None))
    rebuilt = design_matrix(evaluated)
    original = source.design.to_numpy(float)
    if np.isnan(rebuilt.x).any():
        raise DataError("The data have missing values in rows that the fit used.")

    solved = LeastSquares.of(rebuilt.x)
    in_rebuilt, residuals = solved.fit(original)
    is_rounding = np.abs(in_rebuilt) * norms(rebuilt.x.T)[:, None] <= 1e-11 * norms(original.T)
    in_rebuilt[is_rounding] = 0
    differs = norms(residuals.T) > 1e-7 * norms(original.T)
    if differs.any():
        raise DataError(f"It gets other values for {listing(source.design.columns[differs], 3)}.")

    to_parameters = np.zeros((len(in_rebuilt), len(parameters)))
    to_parameters[:, [parameters.index(name) for name in source.design.columns]] = in_rebuilt
    has_origin = "Intercept" not in rebuilt.names or "Intercept" in source.design.columns
    grid = ReferenceGrid.of(evaluated, rebuilt, slice(None), source.frequencies)
    return Margins(grid, to_parameters, None if solved.gaps is None else solved.gaps.directions, has_origin)


def standardizer(results: Any, kinds: set[str], covariance: str) -> Callable[..., Model] | None:
    """Return the extension that gives a fit `Std[...]`, or `None` if it is not OLS with a covariance known here."""
    groups = np.array((getattr(results, "cov_kwds", None) or {}).get("groups", ()))
    is_clustered = covariance == "cluster" and groups.ndim == 1
    if "OLS" not in kinds or not (is_clustered or covariance in ("nonrobust", "HC0", "HC1", "HC2", "HC3")):
        return None
    x = np.array(results.model.exog, dtype=float)
    y = np.array(results.model.endog, dtype=float)
    return partial(_standardized, x, y, groups if is_clustered else None, is_robust=covariance != "nonrobust")


def _standardized(
    x: Array, y: Array, groups: Array | None, model: Model, texts: Sequence[str], *, is_robust: bool
) -> Model:
    """Return the model with standardized coefficients, if the texts mention some and least squares gives its fit."""
    if not mentions_standardized(texts):
        return model
    regression = Regression.of(x, y, model.vocabulary.parameters)
    differs = np.abs(regression.coefficients - model.theta) > 1e-5 * model.probe[1]
    if differs.any():
        return model
    clusters = None if groups is None else np.unique(groups, return_inverse=True)[1]
    return with_standardized(regression, model, texts, is_robust=is_robust, clusters=clusters)
