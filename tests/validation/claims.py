"""How often the comparisons that a report calls shown, or reversed, include a false one."""

import warnings

import joblib
import numpy as np
import pandas as pd

import orderstat as ost
from tests.validation.hard_cases import LETTERS, clustered


def normal(rng, means, sd=1.0, sizes=30, **options):
    level = np.repeat(np.arange(len(means)), sizes)
    y = rng.normal(np.array(means)[level], np.broadcast_to(sd, len(means))[level])
    return ost.fit_effects({"g": LETTERS[level], "y": y}, outcome="y", treatment="g", **options)


def binary(rng, means):
    level = np.repeat(np.arange(3), [30, 60, 120])
    data = {"g": LETTERS[level], "y": rng.binomial(1, np.array(means)[level])}
    return ost.fit_effects(data, outcome="y", treatment="g", family="binomial", group_weights="fixed")


def in_clusters(rng, means):
    data = clustered(rng, [5, 5, 5])
    return ost.fit_effects(
        data.assign(y=data.y + np.array(means)[data.x]), outcome="y", treatment="g", cluster="cluster"
    )


def by_cell(rng, means):
    return normal(rng, means, [3, 1, 1], [10, 20, 40], variance="by_cell")


CASES = {
    "all equal": (normal, [0, 0, 0]),
    "all equal, five groups": (normal, [0] * 5),
    "a true order": (normal, [0, 0.5, 1]),
    "partly true": (normal, [0, 0, 1]),
    "partly true, two ties": (normal, [0, 0, 1.5, 1.5]),
    "the last step reversed": (normal, [0, 1, 0.7]),
    "wholly reversed": (normal, [0.2, 0.1, 0]),
    "unequal variances, `by_cell`": (by_cell, [0, 0, 0]),
    "5/5/5 unequal clusters": (in_clusters, [0, 0, 0]),
    "binary, groups of 30, 60 and 120": (binary, [0.2] * 3),
}


def _block(name, seeds):
    fit_of, means = CASES[name]
    hypothesis = " < ".join(f"AdjM[{letter}]" for letter in LETTERS[: len(means)])
    rows = []
    for seed in seeds:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ost.OrderstatWarning)
            try:
                result = fit_of(np.random.default_rng([15, seed]), means).test(hypothesis)
            except ost.DataError:  # a group without events
                continue
        status = result.comparisons.status
        margin = np.array([means["abcdef".index(text[-2])] - means["abcdef".index(text[5])] for text in status.index])
        false = {"shown": (status == "shown") & (margin <= 0), "reversed": (status == "reversed") & (margin >= 0)}
        rows.append(
            {"supported": result.verdict == "supported", **{word: is_false.any() for word, is_false in false.items()}}
        )
    return rows


def rates(name, replications):
    blocks = np.array_split(np.arange(replications), 8)
    found = joblib.Parallel()(joblib.delayed(_block)(name, seeds) for seeds in blocks)
    return 100 * pd.DataFrame([row for block in found for row in block]).mean()


def markdown(replications, names=CASES):
    lines = ['| truth | means | a false "shown" | a false "reversed" | "supported" |', "|---|---|---|---|---|"]
    for name in names:
        found = rates(name, replications)
        means = ", ".join(f"{mean:g}" for mean in CASES[name][1])
        lines.append(
            f"| {name} | {means} | {found['shown']:.1f} | {found['reversed']:.1f} | {found['supported']:.0f} |"
        )
    return "\n".join(lines)


def conditional_type_b(replications):
    truths = {
        "all equal": np.zeros(10),
        "one reversal, the other steps clear": np.cumsum([0, 6, 6, 6, 6, -3, 6, 6, 6, 6]),
        "one reversal, the other steps flat": np.array([0, 0, 0, 0, 1.5, -1.5, 0, 0, 0, 0]),
    }
    names = [f"m{index}" for index in range(10)]
    lines = ["| truth | least favourable | conditional |", "|---|---|---|"]
    for truth, means in truths.items():
        rejected = []
        for draw in np.random.default_rng(15).normal(means, size=(replications, 10)):
            result = ost.from_estimates(dict(zip(names, draw, strict=True)), np.eye(10)).test(
                " < ".join(names), type_b="conditional"
            )
            mixture = ost.ChiBarSquare(result.weights.values[::-1]).sf(result.type_b.statistic)
            rejected.append([mixture <= 0.05, result.type_b.pvalue <= 0.05])
        lines.append(f"| {truth} | {' | '.join(f'{rate:.1f}' for rate in 100 * np.mean(rejected, axis=0))} |")
    return "\n".join(lines)
