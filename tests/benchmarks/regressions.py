"""Each family of `fit_regression` beside R: the fit and one ordered test, against R's fit alone."""

from functools import partial

import numpy as np
import pandas as pd

import orderstat as ost
from tests.benchmarks.analyses import crossed
from tests.benchmarks.timing import best, peak_memory, row

SIZES = (1000, 100_000)
QUICK_ENOUGH = 0.02
"""In seconds. Below this, no ratio to R is asked for."""
MODELS = {
    "glm": ("binary ~ g + x + z", {"family": "binomial"}),
    "glm.poisson": ("count ~ g + x + z", {"family": "poisson"}),
    "glm.gamma": ("amount ~ g + x + z", {"family": "gamma"}),
    "glm.nb": ("wide ~ g + x + z", {"family": "negative-binomial"}),
    "clm": ("rating ~ g + x + z", {"family": "ordinal"}),
    "coxph": ("Surv(time, died) ~ g + x + z", {}),
}


def simulated(rows):
    """The middle step is reversed, so that the test needs a restricted fit. No two times are tied."""
    rng = np.random.default_rng(0)
    group = rng.integers(4, size=rows)
    x, z = rng.normal(size=(2, rows))
    predictor = np.array([0, 9, 6, 15])[group] / np.sqrt(rows) + 0.3 * x
    mean = np.exp(1 + predictor)
    event, lost = rng.exponential(1 / mean), rng.exponential(size=rows)
    outcomes = {
        "binary": 1 * (rng.logistic(predictor) > 0),
        "count": rng.poisson(mean),
        "amount": rng.gamma(2, mean),
        "wide": rng.poisson(rng.gamma(2, mean)),
        "rating": np.digitize(rng.logistic(predictor), [-1.5, -0.5, 0.5, 1.5]),
        "time": np.minimum(event, lost),
        "died": 1 * (event < lost),
    }
    return pd.DataFrame({"g": np.array(list("abcd"))[group], "x": x, "z": z, **outcomes})


def tables():
    return {f"families{rows}": simulated(rows) for rows in SIZES}


def analyse(formula, data, options, hypothesis="a < b < c < d"):
    return ost.fit_regression(formula, data, **options).test(hypothesis)


def families(peers):
    large, larger = simulated(SIZES[-1]), simulated(10 * SIZES[-1])
    growth = []
    for peer, (formula, options) in MODELS.items():
        title = options.get("family", "Cox")
        for rows in SIZES:
            ours = best(partial(analyse, formula, simulated(rows), options), 5 if rows < 10_000 else 2)
            work = f"{title} regression, {rows:,} rows: fit and test"
            row(work, ours, peer, peers.get(f"{peer}{rows}"), None if ours < QUICK_ENOUGH else 0.67)
        small, big = (partial(analyse, formula, data, options) for data in (large, larger))
        growth.append(f"{best(big, 1) / ours:.0f} and {peak_memory(big) / peak_memory(small):.0f} for {title}")

    binary = partial(
        analyse, "y > 0 ~ g + (1 | person) + (1 | item)", options={"family": "binomial"}, hypothesis="a < b < c"
    )
    small, big = partial(binary, crossed(200)), partial(binary, crossed(2000))
    ours = best(small, 2)
    row("binary mixed model, 20,000 crossed rows: fit and test", ours, "glmer, emmeans", peers.get("binary_crossed"), 1)
    growth.append(
        f"{best(big, 1) / ours:.0f} and {peak_memory(big) / peak_memory(small):.0f} for the binary mixed model"
    )
    return f"Ten times the rows take so many times the time and the memory: {', '.join(growth)}."
