"""Plots of plain result data. Each takes matplotlib axes, or makes them, and returns them."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arrays import Array
from .._options import optional
from .blocks import pvalue
from .sentences import PART_NAMES, Data, reference

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which readers with any colour vision can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_GREY = "#777777"


def _axes(ax: "Axes | None", rows: int | None = None) -> "Axes":
    if ax is not None:
        return ax
    size = (7, 4 if rows is None else 1.6 + 0.45 * rows)
    made: Axes = optional("matplotlib.pyplot", "plot").subplots(figsize=size, layout="constrained")[1]
    made.spines[["top", "right"]].set_visible(False)
    return made


def _literal(label: Any) -> str:
    """Keep matplotlib from reading a label as mathematics."""
    return str(label).replace("$", r"\$")


def _name_rows(ax: "Axes", labels: Sequence[Any]) -> None:
    ax.set_yticks(range(len(labels)), [_literal(label) for label in labels])
    ax.set_ylim(len(labels) - 0.5, -0.5)


def estimates(rows: Sequence[Data], ax: "Axes | None") -> "Axes":
    ax = _axes(ax, len(rows))
    value, lower, upper = (np.array([row[key] for row in rows], dtype=float) for key in ("estimate", "lower", "upper"))
    both = "restricted" in rows[0]
    place = np.arange(len(rows)) - 0.12 * both
    label = "estimate with 95% interval"
    ax.errorbar(value, place, xerr=[value - lower, upper - value], fmt="o", color=_COLOURS[0], label=label)
    if both:
        restricted = [row["restricted"] for row in rows]
        ax.plot(restricted, place + 0.24, "D", color=_COLOURS[1], label="restricted to the hypothesis")
    low, high = np.nanmin(lower), np.nanmax(upper)
    if low - (high - low) < 0 < high + (high - low):
        ax.axvline(0, color=_GREY, linewidth=0.8, zorder=0)
    _name_rows(ax, [row["label"] for row in rows])
    ax.set_xlabel("value")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, fontsize="small")
    return ax


def null_distribution(grid: Array, tail: Array, part: Data, title: str, alpha: float, ax: "Axes | None") -> "Axes":
    ax = _axes(ax)
    ax.plot(grid, tail, color=_COLOURS[0], label="null distribution")
    rejected = tail <= alpha
    label = f"rejects at the {100 * alpha:g}% level"
    if rejected.any():
        ax.axvspan(grid[rejected][0], grid[-1], color=_COLOURS[0], alpha=0.1, linewidth=0, label=label)
    label = f"observed {part['statistic']:.2f}, p = {pvalue(part['pvalue'])}"
    ax.axvline(part["statistic"], color=_COLOURS[1], linewidth=2, label=label, clip_on=False)
    ax.set(xlim=(0, grid[-1]), ylim=(0, None), xlabel=f"{title} statistic, {reference(part)}")
    ax.set_ylabel("chance of a value at least this large")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize="small")
    return ax


def along(grid: Array, curves: Mapping[str, Any], covariate: str, outcome: str, ax: "Axes | None") -> "Axes":
    ax = _axes(ax)
    for index, (label, curve) in enumerate(curves.items()):
        colour = _COLOURS[index % len(_COLOURS)]
        ax.plot(grid, curve["estimate"], color=colour, label=_literal(label))
        ax.fill_between(grid, curve["lower"], curve["upper"], color=colour, alpha=0.15, linewidth=0)
    ax.axhline(0, color=_GREY, linewidth=0.8, zorder=0)
    ax.set(xlabel=_literal(covariate), ylabel=_literal(f"effect on {outcome}, with 95% interval"))
    ax.legend(frameon=False)
    return ax


def comparison(data: Data, ax: "Axes | None") -> "Axes":
    rows = data["table"]
    ax = _axes(ax, len(rows))
    colours = [_COLOURS[0] if row["name"] == data["best"] else _GREY for row in rows]
    bars = ax.barh(range(len(rows)), [row["weight"] for row in rows], height=0.6, color=colours)
    ax.bar_label(bars, fmt="%.3f", padding=3)
    _name_rows(ax, [row["name"] for row in rows])
    ax.set(xlim=(0, 1.1), xticks=np.linspace(0, 1, 6))
    ax.set_xlabel("posterior probability" if data["criterion"] == "bf" else f"{data['criterion'].upper()} weight")
    return ax


def power(data: Data, ax: "Axes | None") -> "Axes":
    """Power against sample size; against allocation where there is just one size."""
    ax, rows = _axes(ax), data["table"]
    allocations = list(dict.fromkeys(row["allocation"] for row in rows))
    by_size = len(rows) > len(allocations) or len(rows) == 1
    groups = (
        {name: [row for row in rows if row["allocation"] == name] for name in allocations} if by_size else {"": rows}
    )
    for index, (allocation, group) in enumerate(groups.items()):
        tests = [key for key in ("type_a", "classical", "type_c") if group[0].get(key) is not None]
        for colour, key in zip(_COLOURS, tests, strict=False):
            ax.errorbar(
                [row["n" if by_size else "allocation"] for row in group],
                [row[key] for row in group],
                yerr=[row[key + "_error"] for row in group],
                color=colour,
                linestyle=("-", "--", ":", "-.")[index % 4],
                marker="o",
                markersize=3,
                label=PART_NAMES[key] + (f", {allocation}" if len(groups) > 1 else ""),
            )
    ax.axhline(data.get("target", 0.8), color=_GREY, linewidth=0.8, zorder=0)
    ax.set(ylim=(0, 1.02), ylabel="power", xlabel="total sample size" if by_size else "allocation")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return ax
