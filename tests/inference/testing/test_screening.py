"""Draws that are left unfitted must be on the side that their fits would give."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import orderstat as ost
from orderstat.inference.estimating.quantities import read_hypothesis
from orderstat.inference.sampling import all_fitted
from orderstat.models.effects.simulation import generalized

ORDER = "AE20 > AE10 > 0"
ADJUSTED = {"treatment": "x", "categorical": ["k"], "continuous": ["z"]}
BINARY = {**ADJUSTED, "outcome": "event", "family": "binomial"}
COUNTS = {**ADJUSTED, "outcome": "count", "family": "poisson"}
CLUSTERED = {**ADJUSTED, "outcome": "y", "cluster": "site"}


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


def with_and_without_screening(fit, monkeypatch, hypothesis=ORDER, **options):
    results = [fit.test(hypothesis, method="null-simulation", draws=499, rng=1, **options)]
    monkeypatch.setattr("orderstat.inference.testing.screening._ALWAYS_SOLVED", np.inf)
    return [*results, fit.test(hypothesis, method="null-simulation", draws=499, rng=1, **options)]


def pvalues(result):
    return np.array([part.pvalue for part in (result.type_a, result.type_b, *result.steps)])


@pytest.mark.parametrize(
    "model",
    [
        BINARY,
        {**BINARY, "randomized": True},
        {**BINARY, "group_weights": "fixed", "sample_weights": "w"},
        {**BINARY, "sample_weights": "w"},
        COUNTS,
        CLUSTERED,
    ],
)
def test_the_first_order_estimates_are_the_fits_of_a_large_sample(model):
    """The interaction is strong, so that cell sizes and covariates make up much of the effects' variance."""
    fit = ost.fit_effects(simulated(20_000, interaction=2.0), **model)._model
    rows = read_hypothesis(fit, ORDER).written
    at_truth, jacobian = rows.at(fit.theta)
    draws = fit.simulation.sampler.unfitted(fit.theta, 40, np.random.default_rng(1))
    first_order = draws.first_order(jacobian)
    fitted = all_fitted(draws, 40)
    changes = np.vstack([rows(own.theta)[0] for own in fitted]) - at_truth
    errors = np.vstack([own.standard_errors(rows(own.theta)[1]) for own in fitted])

    assert np.abs((first_order.theta - changes) / errors).max() < 0.2
    assert np.abs(first_order.standard_errors(np.eye(2)[None]) / errors - 1).mean() < 0.015


@pytest.mark.parametrize(
    ("model", "hypothesis", "options"),
    [
        (BINARY, ORDER, {}),
        (BINARY, "AE20 = AE10 > 0", {"statistic": "lr"}),
        (COUNTS, ORDER, {"statistic": "wald"}),
        (CLUSTERED, ORDER, {"errors": "wild"}),
    ],
)
def test_screening_moves_a_pvalue_by_a_small_part_of_its_monte_carlo_error(model, hypothesis, options, monkeypatch):
    fit = ost.fit_effects(simulated(600), **model)
    screened, exact = map(pvalues, with_and_without_screening(fit, monkeypatch, hypothesis, **options))
    assert (np.abs(screened - exact) <= 0.25 * np.sqrt(exact * (1 - exact) / 499)).all()
    assert ((exact > 0.02) & (exact < 0.98)).sum() >= 2


def test_a_wild_bootstrap_of_a_linear_hypothesis_loses_nothing(monkeypatch):
    fit = ost.fit_linear("y ~ C(x) + z", simulated(600), cluster="site")
    screened, exact = with_and_without_screening(fit, monkeypatch, "increasing(x)", errors="wild")
    assert (pvalues(screened) == pvalues(exact)).all()
    np.testing.assert_array_equal(screened.weights.values, exact.weights.values)


def test_a_clear_result_needs_few_fits(monkeypatch):
    fitted = []
    original = generalized._Draws.fitted
    monkeypatch.setattr(generalized._Draws, "fitted", lambda *own: fitted.append(len(own[1])) or original(*own))
    fit = ost.fit_effects(simulated(1000, effects=(0, 0.9, 1.8)), **BINARY)
    assert fit.test(ORDER, method="null-simulation", draws=999, rng=1).pvalue == 0.001
    assert 0 < sum(fitted) < 0.1 * 3 * 999


def test_where_many_draws_cannot_be_analysed_all_are_found(monkeypatch):
    data = pd.DataFrame({"x": np.repeat([0, 1, 2], 20), "y": np.tile(np.arange(20) < 2, 3) * 1})
    data.loc[45:47, "y"] = 1
    fit = ost.fit_effects(data, outcome="y", treatment="x", family="binomial")
    with pytest.warns(ost.OrderstatWarning, match="no finite estimate"):
        screened, exact = with_and_without_screening(fit, monkeypatch)
    assert screened.replaced == exact.replaced > 25
