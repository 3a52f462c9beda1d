"""Draws that are left unfitted must be on the side that their fits would give."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import orderstat as ost
from orderstat.inference.estimating.quantities import read_hypothesis
from orderstat.inference.sampling import all_fitted
from orderstat.models.effects.simulation import generalized
from tests.validation.screening import BINARY, CLUSTERED, COUNTS, ORDER, pvalues, simulated, with_and_without_screening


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
    changes = np.vstack([rows(estimates.theta)[0] for estimates in fitted]) - at_truth
    errors = np.vstack([estimates.standard_errors(rows(estimates.theta)[1]) for estimates in fitted])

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
def test_screening_moves_a_pvalue_by_a_small_part_of_its_monte_carlo_error(model, hypothesis, options):
    fit = ost.fit_effects(simulated(600), **model)
    screened, exact = map(pvalues, with_and_without_screening(fit, hypothesis, 499, **options))
    assert (np.abs(screened - exact) <= 0.25 * np.sqrt(exact * (1 - exact) / 499)).all()
    assert ((exact > 0.02) & (exact < 0.98)).sum() >= 2


def draws_on_the_wrong_side(n, model, seed):
    """For each p-value, by how many of 999 draws it differs from that with every draw solved."""
    data = simulated(n, np.array([0, 3, 5]) / np.sqrt(n), seed=seed)
    fit = ost.fit_effects(data, **{**model, "categorical": []})
    screened, exact = with_and_without_screening(fit, rng=seed)
    return np.rint(1000 * np.abs(pvalues(screened) - pvalues(exact)))


@pytest.mark.parametrize(("n", "model", "seed"), [(120, BINARY, 6), (150, COUNTS, 8)])
def test_draws_within_reach_of_the_approximations_error_are_solved(n, model, seed):
    """In these samples the p-values are mid-range, so that many draws lie close to the observed statistics."""
    assert draws_on_the_wrong_side(n, model, seed).max() <= 2


@pytest.mark.parametrize("seed", [11, 23])
def test_a_draw_on_whose_side_the_two_approximations_disagree_is_solved(seed):
    """In these small samples, a few draws' unrestricted fits are far from the observed statistic on the wrong side."""
    assert draws_on_the_wrong_side(100, BINARY, seed).max() <= 2


def test_a_wild_bootstrap_of_a_linear_hypothesis_loses_nothing():
    fit = ost.fit_linear("y ~ C(x) + z", simulated(600), cluster="site")
    screened, exact = with_and_without_screening(fit, "increasing(x)", errors="wild")
    assert (pvalues(screened) == pvalues(exact)).all()
    np.testing.assert_array_equal(screened.weights.values, exact.weights.values)


def test_a_clear_result_needs_few_fits(monkeypatch):
    fitted = []
    original = generalized._Draws.fitted
    monkeypatch.setattr(
        generalized._Draws, "fitted", lambda *arguments: fitted.append(len(arguments[1])) or original(*arguments)
    )
    fit = ost.fit_effects(simulated(1000, effects=(0, 0.9, 1.8)), **BINARY)
    assert fit.test(ORDER, method="null-simulation", draws=999, rng=1).pvalue == 0.001
    assert 0 < sum(fitted) < 0.1 * 3 * 999


def test_where_many_draws_cannot_be_analysed_all_are_found():
    data = pd.DataFrame({"x": np.repeat([0, 1, 2], 20), "y": np.tile(np.arange(20) < 2, 3) * 1})
    data.loc[45:47, "y"] = 1
    fit = ost.fit_effects(data, outcome="y", treatment="x", family="binomial")
    with pytest.warns(ost.OrderstatWarning, match="no finite estimate"):
        screened, exact = with_and_without_screening(fit, draws=499)
    assert screened.replaced == exact.replaced > 25


@pytest.mark.filterwarnings("ignore:The smallest group")
def test_draws_without_estimates_are_found_far_from_the_observed_statistic():
    """Those without an event in the small group are the lowest of all, and the p-value is conditional on having one."""
    data = pd.DataFrame({"x": np.repeat([0, 1], [200, 10]), "y": np.r_[np.arange(200) < 10, np.arange(10) < 2] * 1})
    fit = ost.fit_effects(data, outcome="y", treatment="x", family="binomial", group_weights="fixed")
    with pytest.warns(ost.OrderstatWarning, match="no finite estimate"):
        result = fit.test("AE10 > 0", method="null-simulation", draws=1999, rng=1)

    def pearson(large, small):
        pooled = (large + small) / 210
        return (small / 10 - large / 200) / np.sqrt(pooled * (1 - pooled) * (1 / 10 + 1 / 200))

    large, small = np.meshgrid(np.arange(1, 200), np.arange(1, 10))
    chances = stats.binom.pmf(large, 200, 12 / 210) * stats.binom.pmf(small, 10, 12 / 210)
    exact = chances[pearson(large, small) >= pearson(10, 2) - 1e-9].sum() / chances.sum()
    assert abs(result.pvalue - exact) < 3 * result.type_a.mc_error
    assert result.replaced / (1999 + result.replaced) == pytest.approx(1 - chances.sum(), abs=0.025)
    assert result.comparisons.pvalue.min() >= result.steps[0].pvalue
