"""The level of effects that are adjusted for many stratifiers."""

import warnings

import joblib
import numpy as np
import pandas as pd
from scipy import special

import orderstat as ost

CATEGORIES = {"site": 6, "stage": 3, "sex": 2, "smoker": 2, "risk": 3}
ADJUST = [*CATEGORIES, "age"]
DESIGNS = {
    "binary, 40% events": ("binomial", -0.4, [1, 1], {}),
    "binary, 15% events": ("binomial", -2.0, [1, 1], {}),
    "binary, 1:3": ("binomial", -0.9, [1, 3], {}),
    "binary, 3:1": ("binomial", -0.9, [3, 1], {}),
    "binary, three arms": ("binomial", -0.4, [1, 1, 1], {}),
    "binary, HC3": ("binomial", -0.4, [1, 1], {"variance": "HC3"}),
    "counts": ("poisson", -0.5, [1, 1], {}),
    "continuous": ("gaussian", 0, [1, 1], {}),
}


def trial(rng, family="binomial", intercept=-0.4, shares=(1, 1), n=200, effect=0.0):
    """A simulated trial in which every covariate matters."""
    codes = {name: rng.integers(count, size=n) for name, count in CATEGORIES.items()}
    age = rng.normal(size=n)
    arm = rng.choice(len(shares), n, p=np.divide(shares, sum(shares)))
    predictor = intercept + 0.5 * age + effect * arm
    for name, count in CATEGORIES.items():
        predictor += np.linspace(-0.4, 0.4, count)[codes[name]]
    outcomes = {
        "binomial": lambda: 1 * (rng.random(n) < special.expit(predictor)),
        "poisson": lambda: rng.poisson(np.exp(predictor)),
        "gaussian": lambda: predictor + rng.normal(size=n),
    }
    labels = {name: np.array(list("abcdef"))[code] for name, code in codes.items()}
    return pd.DataFrame({**labels, "age": 60 + 10 * age, "arm": arm, "y": outcomes[family]()})


def row(name, runs):
    family, intercept, shares, options = DESIGNS[name]
    pvalues = []
    for seed in range(runs):
        data = trial(np.random.default_rng(seed), family, intercept, shares)
        with warnings.catch_warnings(action="ignore"):
            try:
                fit = ost.fit_effects(data, outcome="y", treatment="arm", adjust=ADJUST, family=family, **options)
                pvalues.append(fit.test("increasing(arm)").pvalue)
            except ost.OrderstatError:
                continue
    line = f"| {name} | {100 * np.mean(np.less(pvalues, 0.05)):.1f} | {100 * (1 - len(pvalues) / runs):.1f} |"
    print(line, flush=True)
    return line


def markdown(runs):
    lines = joblib.Parallel()(joblib.delayed(row)(name, runs) for name in DESIGNS)
    return "\n".join(
        ["| design | rejects | no estimate |", "|---|---|---|", *lines, "", f"Each row has {runs:,} trials."]
    )
