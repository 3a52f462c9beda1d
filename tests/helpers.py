"""Simulated data and independent calculations that several test files use."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import orderstat as ost

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(
    not SHARED.is_dir() and os.environ.get("CI") != "true", reason="the reference material is absent"
)
MODEL = {"outcome": "y", "treatment": "x", "categorical": ["k"], "continuous": ["z"]}
LATENT = {
    "outcome": "y",
    "treatment": "x",
    "continuous": ["z"],
    "measurement": {"z": ["z1", "z2", "z3"], "y": ["y1", "y2", "y3"]},
}


def study(n=240, seed=0, effects=(0, 0.5, 0.3)):
    """An unbalanced 3 x 2 design with interactions, and outcomes of every kind."""
    rng = np.random.default_rng(seed)
    x, k = np.divmod(rng.choice(6, n, p=[0.2, 0.13, 0.15, 0.2, 0.17, 0.15]), 2)
    z = rng.normal(0.3 * x - 0.2 * k)
    mean = np.array(effects)[x] + 0.4 * k + (0.5 + 0.2 * x) * (z - 0.2) + 0.5 * x * (k - 0.5)
    return pd.DataFrame(
        {
            "x": x,
            "g": np.array(["a", "b", "c"])[x],
            "k": np.array(["f", "m"])[k],
            "z": z,
            "v": rng.normal(1 + 0.5 * z),
            "y": rng.normal(mean),
            "binary": rng.binomial(1, 1 / (1 + np.exp(-0.6 * mean))),
            "count": rng.poisson(np.exp(0.5 + 0.3 * mean)),
            "w": rng.uniform(0.5, 2, n),
            "site": rng.integers(30, size=n),
        }
    )


def latent_study(n=450, seed=0):
    measurement = {
        "z": {"error_variances": [0.4, 0.5, 0.6], "loadings": [1, 0.8, 1.2], "intercepts": [0, 1, -1]},
        "y": {"error_variances": [0.4, 0.5, 0.3], "loadings": [1, 0.9, 1.1]},
    }
    slopes, means = {"z": [0.5, 0.8, 0.3]}, {"z": [0, 0.4, -0.3]}
    population = ost.Population(
        [0, 0.5, 0.3], slopes=slopes, covariate_means=means, measurement=measurement, sampling="stochastic"
    )
    return population.draw(n, rng=seed)


def random_cov(rng, size, condition=30.0):
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0]
    return basis * np.geomspace(1, condition, size) @ basis.T


def simple_order(size):
    return 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)


def stirling_weights(size):
    weights = np.ones(1)
    for groups in range(2, size + 2):
        weights = np.convolve(weights, [1 - 1 / groups, 1 / groups])
    return weights


def numerical_jacobian(function, point, step=1e-5):
    point = np.asarray(point, dtype=float)
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in step * np.eye(len(point))]).T


def adjusted_means(data, weights=None):
    """The plain recipe: a regression in each cell, whose predictions are averaged over everyone."""
    x, k, z, y = (data[name].to_numpy() for name in ("x", "k", "z", "y"))
    weights = np.ones(len(y)) if weights is None else np.asarray(weights)
    predicted = np.zeros((3, len(y)))
    for level in range(3):
        for stratum in ("f", "m"):
            in_cell = (x == level) & (k == stratum)
            line = np.polyfit(z[in_cell], y[in_cell], 1, w=np.sqrt(weights[in_cell]))
            predicted[level, k == stratum] = np.polyval(line, z[k == stratum])
    return predicted @ weights / weights.sum()


def within(observed, expected, draws, errors=3.5):
    """Whether a simulated proportion agrees with its expectation."""
    return abs(observed - expected) <= errors * np.sqrt(expected * (1 - expected) / draws)


def unit(nobs=None, **estimates):
    """A fit of independent estimates with standard errors of 1."""
    return ost.from_estimates(estimates, np.eye(len(estimates)), nobs=nobs)
