"""The result of `Fit.restrict`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._arrays import Array, frozen, independent_rows, norms
from ...errors import warn
from ...language.expressions import Rows
from ...language.hypothesis import Hypothesis
from ...language.shapes import Shape
from ...report.figures import plots
from ...solvers.kkt import orthogonal_to, violations
from ..model import Model
from ..presentation import CautionedResult, model_data, records
from .intervals import summary_table
from .quantities import named, read_expressions
from .restriction import Restriction, restrict

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TOO_FAR = 10**7
"""The distance from the data, in standard errors, beyond which a hypothesis gets a warning. Restricted estimates are
exact to a billionth of that distance, which here is a hundredth of a standard error."""
_MOST_VIOLATION = 0.25
"""The standard errors by which restricted estimates may miss a nonlinear clause without a warning: a rule of thumb."""


@dataclass(frozen=True, eq=False, repr=False)
class Restricted(CautionedResult):
    """The estimates that satisfy a hypothesis and fit the data best.

    Attributes
    ----------
    hypothesis : str
    active : tuple of str
        The comparisons that bind, equalities included.
    method : str
        Minimum distance or maximum likelihood.
    notes : tuple of str

    Examples
    --------
    >>> import numpy as np, orderstat as ost
    >>> fit = ost.from_estimates({"a": 0.0, "b": 3.0, "c": 2.0}, np.eye(3))
    >>> restricted = fit.restrict("a < b < c")
    >>> restricted.active  # the clause that the estimates violate
    ('b < c',)
    """

    hypothesis: str
    active: tuple[str, ...]
    method: str
    notes: tuple[str, ...]
    _label: str
    _mentioned: tuple[str, ...]
    _theta: Array
    _model: Model
    _binding: Rows
    _shapes: tuple[Shape, ...] = ()

    @property
    def params(self) -> pd.Series:
        """The restricted parameters."""
        return pd.Series(self._model.shown(self._theta))

    @property
    def se_given_binding(self) -> pd.Series:
        """Standard errors of `params` as if the binding clauses had been equalities from the start.

        They ignore that the data chose those clauses, so they give no valid intervals or tests.
        """
        slopes = self._model.vocabulary.displayed(self._theta)[1]
        return pd.Series(self._model.by_name(self._errors(np.diag(slopes))))

    def estimate(self, *expressions: str) -> pd.DataFrame:
        """Return each expression's restricted `estimate`, its `unrestricted` one, and `se_given_binding`.

        Returns
        -------
        DataFrame
            A row for each expression.
        """
        rows = read_expressions(self._model, expressions)
        values, jacobian = rows.at(self._theta)
        columns = {
            "estimate": values,
            "unrestricted": rows.at(self._model.theta)[0],
            "se_given_binding": self._errors(jacobian),
        }
        return pd.DataFrame(columns, index=list(expressions))

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the unrestricted estimates with 95% intervals, and the restricted ones beside them.

        Returns
        -------
        matplotlib.axes.Axes
        """
        vocabulary = self._model.vocabulary
        # Where levels can only be compared, as in a Cox model, the coefficients show those comparisons.
        names = self._mentioned or [vocabulary.parameters[index] for index in vocabulary.shown]
        axis = vocabulary.axis_label(self._model.description.outcome, names)
        return plots.estimates(self._estimates(names), axis, ax)

    def _errors(self, jacobian: Array) -> Array:
        """Return standard errors from the covariance `V - V C' (C V C')^-1 C V` given the binding rows `C`."""
        rows = jacobian @ self._model.root
        binding = self._binding.at(self._theta)[1] @ self._model.root
        errors = norms(orthogonal_to(binding[independent_rows(binding, 1e-7)], rows))
        exceeds_rounding = errors > 1e-8 * norms(rows)
        return np.where(exceeds_rounding, errors, 0)

    def _estimates(self, names: Sequence[str]) -> list[dict[str, Any]]:
        """Return a record for each name, with its unrestricted estimate and limits, and its restricted estimate."""
        if not names:
            return []
        table = summary_table(self._model, names)
        values, jacobian = Rows.of(named(self._model, names)).at(self._theta)
        unknown = np.where(table["estimate"].isna(), np.nan, 0)
        table = table.assign(restricted=values + unknown, se_given_binding=self._errors(jacobian) + unknown)
        return [{**row, "label": self._model.vocabulary.describe(row["name"])} for row in records(table)]

    def _data(self) -> dict[str, Any]:
        """Return the restricted estimates and the binding clauses as plain data."""
        return {
            "kind": "restricted",
            "hypothesis": self.hypothesis,
            "label": self._label,
            "shapes": [shape.to_dict() for shape in self._shapes],
            "method": self.method,
            "active": self.active,
            "params": self._model.shown(self._theta),
            "estimates": self._estimates(self._mentioned),
            "notes": self.notes,
            "model": model_data(self._model),
        }


def restricted_fit(model: Model, hypothesis: Hypothesis, by_likelihood: bool, solver: str = "auto") -> Restricted:
    """Fit the model subject to the hypothesis, by maximum likelihood or by minimum distance."""
    restriction = restrict(model.for_likelihood().estimates, hypothesis, by_likelihood, solver)
    method = "maximum likelihood" if by_likelihood else "minimum distance"
    return restricted_result(model, hypothesis, restriction, method)


def restricted_result(model: Model, hypothesis: Hypothesis, restriction: Restriction, method: str) -> Restricted:
    """Return a solved restriction as the user's result, and warn if it is inadmissible or inexact."""
    theta = restriction.theta[0]
    binding = [row for row, active in zip(hypothesis.kept, restriction.solution.active[0], strict=True) if active]
    active = tuple(dict.fromkeys(hypothesis.steps[row].text for row in sorted(binding)))
    faults = model.methods.inadmissible(theta) if model.methods.inadmissible else []
    notes = tuple(f"The restricted estimates are not admissible: {fault}." for fault in faults)
    if hypothesis.rows.has_operations and _violation(model, hypothesis, theta) > _MOST_VIOLATION:
        notes += (
            "The restricted estimates satisfy only the hypothesis's linear approximation, and are far from the "
            "hypothesis itself. Check that it is possible, and leave statistic out.",
        )
    if restriction.distance[0] > _TOO_FAR**2:
        notes += (
            f"The hypothesis is over {_TOO_FAR:,} standard errors from the data, so the restricted estimates are exact "
            "only to a billionth of that distance, and may miss other clauses. Check its constants.",
        )
    for note in notes:
        warn("restricted estimates", note)
    return Restricted(
        hypothesis.text,
        active,
        method,
        (*hypothesis.notes, *notes),
        hypothesis.label,
        hypothesis.mentioned,
        frozen(theta),
        model.without_data(),
        hypothesis.written.select(binding),
        hypothesis.shapes,
    )


def _violation(model: Model, hypothesis: Hypothesis, theta: Array) -> float:
    """Return the largest violation of a constraint, in standard errors; it is infinite where one is undefined."""
    values = hypothesis.rows.at(theta)[0]
    misses = violations(values, hypothesis.n_equalities)
    errors = norms(hypothesis.rows.at(model.theta)[1] @ model.root)
    return float(np.where(np.isnan(misses), np.inf, misses / np.where(errors > 0, errors, np.inf)).max())
