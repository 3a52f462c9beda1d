"""Planned power beside the rejections of whole fits to drawn data, most of all near the limits of the fast way."""

import warnings
from typing import NamedTuple

import joblib
import numpy as np

import orderstat as ost

ARMS = ["a", "b"]
RISE = "increasing(g)"


class Design(NamedTuple):
    formula: str
    expected: dict
    n: int
    arguments: dict
    hypothesis: str = RISE
    test: str = "type_a"

    @property
    def population(self):
        return ost.RegressionPopulation(self.formula, self.expected, **self.arguments)

    @property
    def model(self):
        return {name: self.arguments[name] for name in ("family", "link") if name in self.arguments}


def arms(formula, values, n, hypothesis=RISE, test="type_a", **arguments):
    return Design(formula, {"g": list("abcd"[: len(values)]), "y": values}, n, arguments, hypothesis, test)


def growth(formula, slope, n, **arguments):
    expected = {"g": np.repeat(ARMS, 4), "t": [0, 1, 2, 3] * 2, "y": [0, 0, 0, 0, *(slope * np.arange(4))]}
    return Design(formula, expected, n, {"within": ["t"], **arguments}, "Slope[t, g=b] > Slope[t, g=a]")


FIXED, COX, CLUSTERS = "y ~ g", "Surv(y, event) ~ g", "y ~ g + (1 | id)"
ITEMS = "y ~ g + (1 + g | id) + (1 + g | item)"
COVARIATE = {"z": {"slope": 0.8}}
BINARY = {"family": "binomial"}
ORDINAL = {"family": "ordinal", "categories": [0.1, 0.2, 0.5, 0.2]}
DESIGNS = {
    "normal, 12 rows and a covariate": arms("y ~ g + z", [0, 1.2], 12, covariates=COVARIATE),
    "normal, a line through bent means": Design("y ~ x", {"x": [0, 1, 2], "y": [0, 1.2, 1]}, 18, {}, "Slope[x] > 0"),
    "normal, trend": arms(FIXED, [0, 0.4, 0.6, 0.6], 60, test="trend", shares=[2, 1, 1, 1]),
    "binary, 20 events": arms(FIXED, [0.02, 0.05, 0.09], 375, **BINARY),
    "binary, 20 events, trend": arms(FIXED, [0.02, 0.06, 0.08], 375, test="trend", **BINARY),
    "binary, probit, 1:3": arms(FIXED, [0.15, 0.4], 80, link="probit", shares=[1, 3], **BINARY),
    "binary, cloglog, a covariate": arms("y ~ g + z", [0.3, 0.45], 100, link="cloglog", covariates=COVARIATE, **BINARY),
    "binary, log, every step": arms(FIXED, [0.1, 0.25, 0.45], 180, test="type_c", link="log", **BINARY),
    "binary, a covariate, 1:3": arms("y ~ g + z", [0.2, 0.24], 2800, covariates=COVARIATE, shares=[1, 3], **BINARY),
    "Poisson, 20 events": arms(FIXED, [0.25, 0.6], 48, family="poisson"),
    "Poisson, overdispersed": arms(FIXED, [2, 2.3], 600, family="poisson", dispersion=2),
    "negative binomial, 40 rows": arms(FIXED, [2, 3.6], 40, family="negative-binomial", dispersion=0.5),
    "negative binomial, 1:3": arms(FIXED, [1, 1.25], 900, family="negative-binomial", dispersion=1, shares=[1, 3]),
    "gamma, 20 rows": arms(FIXED, [10, 16], 20, family="gamma", dispersion=0.3),
    "gamma, inverse, 1:3": arms(FIXED, [10, 12], 600, family="gamma", link="inverse", dispersion=1, shares=[1, 3]),
    "ordinal, 40 rows": arms(FIXED, [0, 1.2], 40, **ORDINAL),
    "ordinal, probit, 1:3": arms(FIXED, [0, 0.2], 600, link="probit", shares=[1, 3], **ORDINAL),
    "Cox, 20 events": arms(COX, [30, 12], 64, follow_up=10),
    "Cox, dropout, 1:3": arms(COX, [12, 9.5], 800, follow_up=12, dropout=0.2, shares=[1, 3]),
    "8 clusters": arms(CLUSTERS, [0, 0.6], 8, random={"id": 0.3}, replicates=20),
    "8 clusters, a small variance": arms(CLUSTERS, [0, 0.4], 8, random={"id": 0.17}, replicates=20),
    "8 clusters, a variance of 0": arms(CLUSTERS, [0, 0.3], 8, random={"id": 0}, replicates=20),
    "160 clusters, a variance of 0": arms(CLUSTERS, [0, 0.11], 160, random={"id": 0}, replicates=5),
    "12 clusters, trend": arms(CLUSTERS, [0, 0.5, 0.7], 12, test="trend", random={"id": 0.4}, replicates=10),
    "random slopes, dropout": growth("y ~ g * t + (1 + t | id)", 0.4, 40, random={"id": [1, 0.4]}, dropout=0.4),
    "24 people by 24 items": arms(
        ITEMS, [0, 0.25], 24, within="g", units={"item": 24}, random={"id": [1, 0.4], "item": [0.5, 0.4]}
    ),
    "binary, 8 clusters": arms(CLUSTERS, [0.3, 0.5], 8, random={"id": 0.4}, replicates=30, **BINARY),
    "binary, 24 clusters": arms(CLUSTERS, [0.2, 0.32], 24, random={"id": 0.6}, replicates=30, **BINARY),
    "binary, 4 rows a person": arms(CLUSTERS, [0.3, 0.45], 120, random={"id": 1.25}, replicates=4, **BINARY),
    "binary, within people": arms(CLUSTERS, [0.38, 0.5], 40, within="g", random={"id": 1}, replicates=4, **BINARY),
    "Poisson, 3 rows a person": arms(CLUSTERS, [0.5, 0.8], 60, random={"id": 0.6}, replicates=3, family="poisson"),
    "negative binomial, within people": arms(
        CLUSTERS, [2, 2.6], 30, within="g", random={"id": 0.6}, replicates=3, family="negative-binomial", dispersion=0.4
    ),
    "gamma, 24 clusters": arms(
        CLUSTERS, [10, 14], 24, random={"id": 0.4}, replicates=6, family="gamma", dispersion=0.5
    ),
    "ordinal, within people": arms(CLUSTERS, [0, 0.45], 30, within="g", random={"id": 1}, replicates=4, **ORDINAL),
}


def rejects(design, population, seed):
    """As the researcher would find it. A study that cannot be analysed does not reject."""
    with warnings.catch_warnings(action="ignore"):
        try:
            fit = ost.fit_regression(design.formula, population.draw(design.n, rng=seed), **design.model)
            if design.test == "trend":
                return fit.trend(design.hypothesis).pvalue <= 0.05
            return getattr(fit.test(design.hypothesis), design.test).pvalue <= 0.05
        except ost.OrderstatError:
            return False


def row(name, runs):
    design = DESIGNS[name]
    population = design.population
    planned = ost.power(population, design.hypothesis, design.n, test=design.test, draws=runs, rng=1)
    if planned.method != "refit":
        planned = ost.power(population, design.hypothesis, design.n, test=design.test, draws=10 * runs, rng=1)
    fitted = np.mean([rejects(design, population, seed) for seed in range(runs)])
    if abs(planned.power - fitted) > 0.02:  # among so many designs, chance alone gives such gaps
        planned = ost.power(population, design.hypothesis, design.n, test=design.test, draws=4 * planned.draws, rng=1)
        fitted = (fitted + 3 * np.mean([rejects(design, population, seed) for seed in range(runs, 4 * runs)])) / 4
    drawn = "whole studies" if planned.method == "refit" else "estimates"
    line = f"| {name} | {design.n} | {drawn} | {100 * planned.power:.1f} | {100 * fitted:.1f} |"
    print(line, flush=True)
    return line, abs(planned.power - fitted)


def markdown(runs):
    lines, gaps = zip(*joblib.Parallel()(joblib.delayed(row)(name, runs) for name in DESIGNS), strict=True)
    head = ["| design | n | drawn | planned | whole fits |", "|---|---|---|---|---|"]
    return "\n".join([*head, *lines, "", f"The largest difference is {100 * max(gaps):.1f} points."])
