"""Plots of plain result data. Each takes matplotlib axes, or makes them, and returns them."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arrays import Array
from ..._options import optional
from ..blocks import pvalue
from ..claims import Data
from ..words.sentences import PLANNED_NAMES, percent, reference
from .chart import BLUE, COLOURS, GREY, ORANGE

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def new_axes(ax: "Axes | None", rows: float | None = None) -> "Axes":
    """Return `ax`, or without it new axes, which are high enough for so many `rows`."""
    if ax is not None:
        return ax
    size = (7, 4 if rows is None else 1.6 + 0.45 * rows)
    axes: Axes = optional("matplotlib.pyplot", "plot").subplots(figsize=size, layout="constrained")[1]
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def literal(label: Any) -> str:
    """Return a label that matplotlib will not read as mathematics."""
    return re.sub(r"[\x00-\x09\x0b-\x1f]", " ", str(label)).replace("$", r"\$")


def _wrapped(label: Any) -> str:
    return textwrap.fill(str(label), 32, max_lines=4, placeholder=" …")


def _name_rows(ax: "Axes", labels: Sequence[Any]) -> None:
    ax.set_yticks(range(len(labels)), [literal(_wrapped(label)) for label in labels])
    ax.set_ylim(len(labels) - 0.5, -0.5)


def _draw_estimates(ax: "Axes", rows: Sequence[Data]) -> None:
    """Draw a row for each estimate, with its interval and any restricted estimate."""
    value, lower, upper = (np.array([row[key] for row in rows], dtype=float) for key in ("estimate", "lower", "upper"))
    place = np.arange(len(rows))
    ax.errorbar(value, place, xerr=[value - lower, upper - value], fmt="o", color=BLUE, label="estimate, 95% interval")
    if "restricted" in rows[0]:
        restricted = np.array([row["restricted"] for row in rows], dtype=float)
        ax.plot(
            restricted, place, "D", color=ORANGE, fillstyle="none", markersize=9, label="restricted to the hypothesis"
        )
    _name_rows(ax, [row["label"] for row in rows])


def estimates(rows: Sequence[Data], axis: str, ax: "Axes | None") -> "Axes":
    """Draw a forest plot of estimates with their intervals, and any restricted estimates."""
    lines = max(len(_wrapped(row["label"]).splitlines()) for row in rows)
    ax = new_axes(ax, len(rows) * max(1, 0.42 * lines))
    _draw_estimates(ax, rows)
    low, high = ax.get_xlim()
    if low - (high - low) < 0 < high + (high - low):
        ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set_xlabel(literal(textwrap.fill(axis, 60)))
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, fontsize="small")
    return ax


def null_distribution(grid: Array, tail: Array, part: Data, title: str, alpha: float, ax: "Axes | None") -> "Axes":
    """Draw a statistic's tail probability under the null, with the rejection region and the observed value."""
    ax = new_axes(ax)
    ax.plot(grid, tail, color=BLUE, label="null distribution")
    rejected = tail <= alpha
    label = f"rejects at the {percent(alpha)} level"
    if rejected.any():
        ax.axvspan(grid[rejected][0], grid[-1], color=BLUE, alpha=0.1, linewidth=0, label=label)
    label = f"observed {part['statistic']:.2f}, p = {pvalue(part['pvalue'])}"
    ax.axvline(part["statistic"], color=ORANGE, linewidth=2, label=label, clip_on=False)
    ax.set(xlim=(0, grid[-1]), ylim=(0, None), xlabel=f"{title} statistic, {reference(part)}")
    ax.set_ylabel("chance of a value at least this large")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize="small")
    return ax


def along(grid: Array, curves: Mapping[str, Any], covariate: str, outcome: str, ax: "Axes | None") -> "Axes":
    """Draw effects along a covariate, each with its confidence band."""
    ax = new_axes(ax)
    for index, (label, curve) in enumerate(curves.items()):
        colour = COLOURS[index % len(COLOURS)]
        ax.plot(grid, curve["estimate"], color=colour, label=literal(label))
        ax.fill_between(grid, curve["lower"], curve["upper"], color=colour, alpha=0.15, linewidth=0)
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set(xlabel=literal(covariate), ylabel=literal(f"effect on {outcome}, with 95% interval"))
    ax.legend(frameon=False)
    return ax


def comparison(data: Data, ax: "Axes | None") -> "Axes":
    """Draw a bar for each hypothesis's weight or posterior probability."""
    rows = data["table"]
    ax = new_axes(ax, len(rows))
    colours = [BLUE if row["name"] == data["best"] else GREY for row in rows]
    bars = ax.barh(range(len(rows)), [row["weight"] for row in rows], height=0.6, color=colours)
    ax.bar_label(bars, fmt="%.3f", padding=3)
    _name_rows(ax, [row["name"] for row in rows])
    ax.set(xlim=(0, 1.1), xticks=np.linspace(0, 1, 6))
    ax.set_xlabel("posterior probability" if data["criterion"] == "bf" else f"{data['criterion'].upper()} weight")
    return ax


def power(data: Data, ax: "Axes | None") -> "Axes":
    """Draw power against sample size, or against allocation where there is just one size."""
    ax = new_axes(ax)
    rows = data["table"]
    allocations = list(dict.fromkeys(row["allocation"] for row in rows))
    by_size = len(rows) > len(allocations) or len(rows) == 1
    if by_size:
        for index, allocation in enumerate(allocations):
            of_allocation = [row for row in rows if row["allocation"] == allocation]
            suffix = f", {allocation}" if len(allocations) > 1 else ""
            _power_curves(ax, of_allocation, "n", ("-", "--", ":", "-.")[index % 4], suffix)
    else:
        _power_curves(ax, rows, "allocation", "-", "")
    ax.axhline(data.get("target", 0.8), color=GREY, linewidth=0.8, zorder=0)
    counted = data.get("study", {}).get("counted", "observations")
    size = "total sample size" if counted == "observations" else counted
    ax.set(ylim=(0, 1.02), ylabel="power", xlabel=size if by_size else "allocation")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return ax


def _power_curves(ax: "Axes", rows: Sequence[Data], against: str, linestyle: str, suffix: str) -> None:
    """Draw each test's power with its Monte Carlo error, against a field of the rows. `suffix` ends each label."""
    tests = [test for test in ("type_a", "classical", "type_c", "trend", "support") if rows[0].get(test) is not None]
    for colour, test in zip(COLOURS, tests, strict=False):
        ax.errorbar(
            [row[against] for row in rows],
            [row[test] for row in rows],
            yerr=[row[test + "_error"] for row in rows],
            color=colour,
            linestyle=linestyle,
            marker="o",
            markersize=3,
            label=PLANNED_NAMES[test] + suffix,
        )
