"""The picture of docs/idea.md: the cone of `a < b < c`, a projection, and the mixture."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import orderstat as ost
from orderstat.report.figures.chart import BLUE, GREY, ORANGE

# Differences between three equally precise means fill a plane, in which one order takes a sixth.
EDGES = np.array([[1, 0], [np.cos(np.pi / 3), np.sin(np.pi / 3)]])


def projected(points):
    """The nearest points of the cone, and the dimension of the face that each lies on."""
    along = np.maximum(points @ EDGES.T, 0)
    on_edge = along.max(axis=1, keepdims=True) * EDGES[along.argmax(axis=1)]
    is_inside = (np.linalg.solve(EDGES.T, points.T) > 0).all(axis=0)
    return np.where(is_inside[:, None], points, on_edge), np.where(is_inside, 2, along.any(axis=1))


def _cone(ax, title):
    ax.fill(*np.vstack([[0, 0], 9 * EDGES]).T, color=BLUE, alpha=0.12, linewidth=0)
    ax.plot(*np.vstack([9 * EDGES[0], [0, 0], 9 * EDGES[1]]).T, color=BLUE, linewidth=1)
    ax.set(aspect="equal", xticks=[], yticks=[])
    ax.set_title(title, loc="left")


def figure():
    with plt.rc_context({"font.size": 9, "axes.titlesize": 9}):
        drawn, (one, many, tails) = plt.subplots(1, 3, figsize=(8.4, 3), layout="constrained")
        _cone(one, "1. Project the estimates")
        one.plot([0, 2.6, 2.6], [0, 0, -1], color="black", linewidth=1.5)
        one.plot([0, 2.6], [0, -1], "o", color="black")
        one.plot(2.6, 0, "D", color=ORANGE)
        labels = {"a < b < c": (2.2, 1.7), "a = b = c": (-0.1, -0.4), "estimates": (2.6, -1.4), "A": (1.3, 0.2)}
        for text, place in (labels | {"B": (2.8, -0.55), "restricted": (2.7, 0.3)}).items():
            one.text(*place, text, ha="center", va="center")
        one.set(xlim=(-1, 3.6), ylim=(-1.8, 2.8))

        _cone(many, "2. If all means are equal")
        points = np.random.default_rng(3).normal(size=(300, 2))
        faces = projected(points)[1]
        for face, (colour, marker) in enumerate([(GREY, "x"), (ORANGE, "^"), (BLUE, "o")]):
            many.scatter(*points[faces == face].T, s=7, color=colour, marker=marker, linewidths=0.6)
        labels = {"inside: 1/6": (2.7, 2.2), "to an edge: 1/2": (2.0, -3.2), "to the tip: 1/3": (-2.2, -3.2)}
        for (text, place), colour in zip(labels.items(), (BLUE, ORANGE, GREY), strict=True):
            many.text(*place, text, color=colour, ha="center", va="center")
        many.set(xlim=(-3.8, 3.8), ylim=(-3.8, 3.8))

        grid = np.linspace(0.01, 8, 200)
        tails.plot(grid, stats.chi2.sf(grid, 2), "--", color=GREY, label="any difference")
        tails.plot(grid, ost.ChiBarSquare([1 / 3, 1 / 2, 1 / 6]).sf(grid), color=BLUE, label="the order")
        tails.axhline(0.05, color="black", linewidth=0.6)
        tails.set(xlim=(0, 8), ylim=(0, 0.4), xlabel="statistic", ylabel="p-value", yticks=[0, 0.05, 0.2, 0.4])
        tails.set_title("3. Less evidence is needed", loc="left")
        tails.legend(frameon=False)
    return drawn
