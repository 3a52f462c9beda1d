"""How far the screening of simulated draws moves a p-value: the same draws, screened and all fitted."""

from contextlib import suppress
from unittest import mock

import joblib
import numpy as np
import pandas as pd
from scipy import special

import orderstat as ost
from orderstat.errors import quietly
from orderstat.inference.estimating.restriction import BATCH
from orderstat.inference.sampling import fitted_in_parts

ORDER = "AE20 > AE10 > 0"
ADJUSTED = {"treatment": "x", "categorical": ["k"], "continuous": ["z"]}
BINARY = {**ADJUSTED, "outcome": "event", "family": "binomial"}
COUNTS = {**ADJUSTED, "outcome": "count", "family": "poisson"}
CLUSTERED = {**ADJUSTED, "outcome": "y", "cluster": "site"}
DESIGNS = {
    "binary, 120 rows": (120, {**BINARY, "categorical": []}, {}),
    "binary, 120 rows, no covariate": (120, {**BINARY, "categorical": [], "continuous": []}, {}),
    "binary, 500 rows, two covariates": (500, BINARY, {}),
    "binary, 60 rows, where draws are replaced": (60, {**BINARY, "categorical": []}, {}),
    "counts, 150 rows": (150, {**COUNTS, "categorical": []}, {}),
    "wild bootstrap, 40 clusters": (400, CLUSTERED, {"errors": "wild"}),
}
DRAWS = 999


def simulated(n, effects=(0, 0.3, 0.2), interaction=0.0, seed=1):
    rng = np.random.default_rng(seed)
    x = rng.choice(3, n, p=[0.4, 0.25, 0.35])
    k = rng.integers(2, size=n)
    z = rng.uniform(-1, 1, n) + 0.3 * k * x
    predictor = np.array(effects)[x] + 0.5 * z + interaction * (x == 1) * (k + z - 0.6)
    return pd.DataFrame(
        {
            "x": x,
            "k": k,
            "z": z,
            "site": rng.integers(40, size=n),
            "w": rng.uniform(0.5, 2, n),
            "y": predictor + 2 * rng.normal(size=n),
            "event": (rng.random(n) < special.expit(predictor)) * 1,
            "count": rng.poisson(np.exp(predictor / 2)),
        }
    )


class EveryDrawSolved:
    """Takes the place of the screening, and shares none of its rules."""

    def __init__(self, statistics, draws, size):
        self.found = np.full((size, statistics.width), np.nan)
        for rows, estimates in fitted_in_parts(draws, np.arange(size)):
            self.found[rows] = statistics(estimates, BATCH)

    def run(self, jacobian):
        return self.found


def with_and_without_screening(fit, hypothesis=ORDER, draws=DRAWS, rng=1, **options):
    screened = fit.test(hypothesis, method="null-simulation", draws=draws, rng=rng, **options)
    with mock.patch("orderstat.inference.testing.simulation.screening._Screening", EveryDrawSolved):
        return screened, fit.test(hypothesis, method="null-simulation", draws=draws, rng=rng, **options)


def pvalues(result):
    return np.array([part.pvalue for part in (result.type_a, result.type_b, *result.steps)])


def differences(name, replications):
    n, model, options = DESIGNS[name]
    pairs = []
    for seed in range(replications):
        with quietly(), suppress(ost.DataError, ost.ConvergenceError):  # a few of the smallest have no estimates
            fit = ost.fit_effects(simulated(n, np.array([0, 3, 5]) / np.sqrt(n), seed=seed), **model)
            pairs.append([pvalues(result) for result in with_and_without_screening(fit, rng=seed, **options)])
    screened, exact = np.hstack(pairs)
    screened, exact = screened[exact < 1], exact[exact < 1]
    in_errors = np.abs(screened - exact) / np.sqrt(exact * (1 - exact) / DRAWS)
    changed = np.count_nonzero((screened <= 0.05) != (exact <= 0.05))
    bias = (DRAWS + 1) * (screened - exact).mean()
    return [
        str(len(exact)),
        f"{100 * (screened == exact).mean():.0f}",
        f"{bias:+.2f}",
        f"{in_errors.mean():.2f}",
        f"{in_errors.max():.2f}",
        str(changed),
    ]


def markdown(replications):
    header = [
        "design",
        "p-values below 1",
        "percent equal",
        "mean difference, in draws",
        "mean distance, in Monte Carlo errors",
        "largest",
        "on the other side of .05",
    ]
    found = joblib.Parallel()(joblib.delayed(differences)(name, replications) for name in DESIGNS)
    rows = [[name, *summary] for name, summary in zip(DESIGNS, found, strict=True)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [header, ["---"] * len(header), *rows])
