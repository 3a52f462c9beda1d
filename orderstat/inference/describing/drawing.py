"""A result's table and figure, for the methods that return them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from ...errors import DataError
from ...frames.columns import Table
from ...report.figures import step_plots
from ...report.overview import Labels, Overview
from ...report.pages import screens
from .raw_values import raw_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NUMBERS = ("estimate", "lower", "upper", "restricted", "step", "step_lower", "step_upper", "pvalue", "n", "observed")


def view_of(result: Mapping[str, Any], labels: Labels = None) -> Overview:
    view = Overview.of(result, labels)
    if view is None:
        raise DataError("The sides of this hypothesis have no estimates of their own. Use details().")
    return view


def table_of(result: Mapping[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(screens.records(view_of(result))).astype(dict.fromkeys(_NUMBERS, float))


def plot_of(result: Mapping[str, Any], ax: "Axes | None", data: Table, labels: Labels) -> "Axes":
    layout = screens.drawn(view_of(result, labels))
    if layout is None:
        raise DataError(
            f"A figure needs 1 to {screens.MOST_POINTS_DRAWN} sides with estimates. Test a part of the hypothesis to "
            "draw it, or plot the columns of table yourself."
        )
    return step_plots.draw(layout, ax, None if data is None else raw_values(data, result["overview"]))
