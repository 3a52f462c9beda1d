"""A result's table, figure and words, for the methods that return them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..._storage import plain
from ...errors import DataError
from ...frames.columns import Table
from ...language.hypothesis import Hypothesis
from ...report.figures import pyplot, steps
from ...report.overview import Labels, Overview, view_of
from ...report.pages import screens
from ...report.words.statement import statement
from ..model import Model
from .overview import overview
from .raw_values import is_counted, raw_values, require_factors

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OF_LEVELS = ("estimate", "lower", "upper", "restricted", "n", "observed")
_OF_STEPS = ("step", "step_lower", "step_upper", "pvalue", "margin")


def table_of(result: Mapping[str, Any]) -> pd.DataFrame:
    """Return a result's printed table as a data frame."""
    table = pd.DataFrame(screens.records(view_of(result)))
    return table.astype({column: float for column in (*_OF_LEVELS, *_OF_STEPS) if column in table.columns[1:]})


def plot_of(result: Mapping[str, Any], ax: "Axes | None", data: Table, labels: Labels) -> "Axes":
    """Draw a result's estimates with its steps marked, and with what was observed if `data` is given."""
    view = view_of(result, labels)
    if not steps.can_be_drawn(view):
        raise DataError(
            f"A figure needs 1 to {steps.MOST_POINTS} sides with estimates. Test a part of the hypothesis to "
            "draw it, or plot the columns of table yourself."
        )
    if data is None:
        return pyplot.draw(steps.chart_of(view), ax)
    if is_counted(result["overview"]):
        require_factors(data, result["overview"])
        return pyplot.draw(steps.chart_of(view, with_observed=True), ax)
    return pyplot.draw(steps.chart_of(view, raw_values(data, result["overview"])), ax)


def in_a_sentence(model: Model, hypothesis: Hypothesis) -> str:
    """Return a hypothesis in words, as a clause that follows "the hypothesis that"."""
    data = overview(model, hypothesis, hypothesis.steps, len(hypothesis.steps))
    return hypothesis.label if data is None else statement(Overview(plain(data)))
