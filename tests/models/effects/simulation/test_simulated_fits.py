"""A batch of drawn data sets gets the estimates that each would get on its own."""

import numpy as np
import pytest

import orderstat as ost
from orderstat._arrays import gram
from orderstat.estimation.regression.design import DataSets
from orderstat.models.effects.estimators.nuisance import LogSd
from orderstat.models.effects.simulation.simulated_fits import generalized_estimates, robust_estimates
from tests.helpers import MODEL, within

pytestmark = pytest.mark.filterwarnings("ignore::orderstat.OrderstatWarning")


@pytest.mark.parametrize(
    "options",
    [
        {"variance": "HC3"},
        {"variance": "HC1", "sample_weights": "w", "randomized": True},
        {"variance": "HC2", "group_weights": "fixed", "interactions": ["X:Z"]},
        {"variance": "pooled", "sample_weights": "w"},
        {"family": "binomial", "outcome": "binary", "continuous": []},
        {"family": "binomial", "outcome": "binary", "group_weights": "fixed", "sample_weights": "w"},
        {"family": "poisson", "outcome": "count", "variance": "quasi", "exposure": "w", "group_weights": "fixed"},
        {"family": "poisson", "outcome": "count", "variance": "HC0", "continuous": []},
    ],
)
def test_a_resampled_data_set_has_its_own_fits_estimates(data, options):
    options = {**MODEL, **options}
    fit = ost.fit_effects(data, **options)
    sampler = fit._model.simulation.sampler
    ordered = data.sort_values(["x", "k"], kind="stable")
    rows = np.random.default_rng(0).integers(len(data), size=(2, len(data)))
    x = sampler.x if "family" in options else sampler.fit.data.x
    drawn = DataSets.of(x, ordered[options["outcome"]].to_numpy(float)[rows], rows)
    common = (drawn, sampler.identified, sampler.settings, LogSd(np.zeros(2), np.ones(1)), sampler.observed.df)
    if "family" in options:
        batch = generalized_estimates(*common, sampler.descriptors, fit._model.theta[fit._design.beta], 0.0)[1]
    else:
        batch = robust_estimates(*common)[1]
    for index, drawn_rows in enumerate(rows):
        alone = ost.fit_effects(ordered.iloc[drawn_rows], **options)
        # The two centre their covariates differently, and so only quantities can be compared.
        names = ["AE10", "AE20"] if sampler.settings.random_shares else ["AE10[k=f, z=1]", "AE20[k=m, z=0]"]
        quantities = ost.inference.estimating.quantities.read_expressions(fit._model, names)
        values, jacobian = quantities.at(batch.theta[index])
        expected = alone.estimate(*names)
        np.testing.assert_allclose(values, expected.estimate, rtol=1e-7)
        np.testing.assert_allclose(np.sqrt(np.diag(gram(jacobian @ batch.root[index]))), expected.se, rtol=1e-5)


def test_two_values_are_tallied_as_any_others(data):
    x = ost.fit_effects(data, **MODEL, variance="HC3")._model.simulation.sampler.fit.data.x
    rng = np.random.default_rng(0)
    rows, is_high = rng.integers(240, size=(3, 240)), rng.random((3, 240)) < 0.3
    low, high = rng.normal(size=(2, 240))
    expected = DataSets.of(x, np.where(is_high, high[rows], low[rows]), rows)
    found = DataSets.of_two_values(x, is_high, low, high, rows)
    for part in ("counts", "sums", "squares"):
        np.testing.assert_allclose(getattr(found, part), getattr(expected, part), atol=1e-12)


def test_planning_with_robust_errors_matches_fits_one_by_one():
    population = ost.Population([[0, 0.2], [0.7, 0.3]], sd=[1, 2], slopes={"z": [0.2, 0.8]}, sampling="stochastic")
    batched = ost.simulate_study(population, {"robust": {"variance": "HC3"}}, n=80, replications=4000, rng=1).iloc[0]
    fits = (ost.fit_effects(population.draw(80, rng=seed), **MODEL, variance="HC3") for seed in range(400))
    alone = np.array([fit.effects.iloc[0][["se", "pvalue"]] for fit in fits])
    assert within(np.mean(alone[:, 1] <= 0.05), batched.rejection_rate, 400) and within(batched.coverage, 0.955, 2000)
    assert batched["mean"] == pytest.approx(0.4, abs=0.025)
