"""Whole analyses, from the data to a result: the everyday test, mixed models, scans and incomplete data."""

from functools import partial

import mixedlm
import numpy as np
import pandas as pd
from scipy import stats

import orderstat as ost
from orderstat.errors import quietly
from tests.benchmarks.timing import best, duration, peak_memory, row

CROSSED = "y ~ g + (1 | person) + (1 | item)"


def groups(count):
    rng = np.random.default_rng(0)
    means = np.repeat(np.linspace(0, 1, count), 15)
    return pd.DataFrame({"g": np.repeat(list("abcdefgh")[:count], 15), "y": rng.normal(means)})


def crossed(people, items=100):
    rng = np.random.default_rng(0)
    person, item = np.divmod(np.arange(people * items), items)
    group = (person + item) % 3
    y = rng.normal(0.05 * group + rng.normal(size=people)[person] + rng.normal(size=items)[item])
    return pd.DataFrame({"y": y, "g": np.array(list("abc"))[group], "person": person, "item": item})


def tables():
    """Those that the peers need too."""
    return {"groups4": groups(4), "groups8": groups(8), "sleep": mixedlm.load_sleepstudy(), "crossed": crossed(200)}


def everyday(peers):
    for count in (4, 8):
        data = groups(count)
        order = " < ".join("abcdefgh"[:count])
        ours = best(lambda data=data, order=order: repr(ost.fit_linear("y ~ g", data).test(order)), inner=5)
        row(f"fit, test and print, {count} groups", ours, "restriktor", peers.get(f"groups{count}"), None)


def mixed(peers):
    def analyse(formula, data, hypothesis):
        with quietly():
            return ost.fit_regression(formula, data).test(hypothesis)

    sleep = partial(analyse, "Reaction ~ Days + (Days | Subject)", mixedlm.load_sleepstudy(), "Slope[Days] > 0")
    small, large = (partial(analyse, CROSSED, crossed(people), "a < b < c") for people in (200, 2000))
    row("mixed model, sleepstudy: fit and test", best(sleep), "lmerTest, emmeans", peers.get("sleep"), 1)
    ours = best(small, 3)
    row("mixed model, 20,000 crossed rows: fit and test", ours, "lmerTest, emmeans", peers.get("crossed"), 1)
    return (
        f"The crossed mixed model with ten times the people takes {best(large, 1) / ours:.1f} times as long, and "
        f"{peak_memory(large) / peak_memory(small):.1f} times the memory."
    )


def scans():
    data = {"dose": np.repeat(range(4), 15)}
    y = np.random.default_rng(0).normal(size=(60, 10**6))
    scan = partial(ost.scan, "~ C(dose)", data, "increasing(dose)", progress=False)
    some = y[:, :20_000].copy()
    ours = best(lambda: scan(outcomes=some))
    row("`scan`, 20,000 outcomes", ours, "SciPy's `f_oneway`", best(lambda: stats.f_oneway(*np.split(some, 4))), 0.2)
    return (
        f"A scan of 50 times the outcomes, a million, takes {best(lambda: scan(outcomes=y), 1) / ours:.0f} times as "
        f"long, with extra memory of {peak_memory(lambda: scan(outcomes=y)) / y.nbytes:.2f} times the input (target: "
        "under 1)."
    )


def incomplete():
    def fit(people):
        rng = np.random.default_rng(0)
        y = rng.normal(size=(people, 20)) + rng.normal(size=(people, 1))
        data = pd.DataFrame(np.where(rng.random(y.shape) < 0.2, np.nan, y)).add_prefix("t")
        return partial(ost.fit_repeated, data, outcome=list(data), missing="fiml")

    return (
        f"FIML at 20 occasions with a fifth missing takes {duration(best(fit(600), 2))} for 600 people, and "
        f"{peak_memory(fit(6000)) / 1e9:.2f} GB for 6,000 (target: under 1)."
    )
