import numpy as np
import pandas as pd
import pytest
from scipy import stats

import orderstat as ost
from tests.helpers import MODEL, study, within

HYPOTHESIS = "AE20 > AE10 > 0"


@pytest.mark.parametrize("weights", ["fixed", "stochastic"])
@pytest.mark.parametrize("statistic", ["fbar", "wald", "distance", "lr", "score"])
def test_both_routes_agree(statistic, weights):
    fit = ost.fit_effects(study(900, 2, (0, 0.2, 0.1)), **MODEL, group_weights=weights)
    exact = fit.test(HYPOTHESIS, statistic=statistic)
    for method in ("simulated-weights", "null-simulation"):
        other = fit.test(HYPOTHESIS, statistic=statistic, method=method, draws=4000, rng=1)
        for part in ("type_a", "type_b"):
            assert 0.001 < getattr(exact, part).pvalue < 0.9
            assert within(getattr(other, part).pvalue, getattr(exact, part).pvalue, 4000)
            assert 0 < getattr(other, part).mc_error < 0.01
            if method == "null-simulation":
                pvalue = getattr(other, part).pvalue
                assert getattr(other, part).mc_error == pytest.approx(np.sqrt(pvalue * (1 - pvalue) / 4000))


@pytest.mark.parametrize("errors", ["residuals", "wild", lambda rng, size: rng.exponential(size=size)])
@pytest.mark.parametrize("weights", ["fixed", "stochastic"])
def test_other_errors_agree_in_a_large_sample(errors, weights):
    fit = ost.fit_effects(study(900, 2, (0, 0.2, 0.1)), **MODEL, group_weights=weights)
    hypothesis = "AE20 > AE10; AdjM0 > 0.1"
    assert within(fit.test(hypothesis, errors=errors, draws=2000, rng=1).pvalue, fit.test(hypothesis).pvalue, 2000)


def test_the_variance_is_re_estimated_so_small_samples_are_exact():
    fit = ost.fit_effects(
        {"x": [0, 0, 0, 1, 1, 1], "y": [1, 2, 4, 3, 5, 7]}, outcome="y", treatment="x", group_weights="fixed"
    )
    expected = stats.ttest_ind([3, 5, 7], [1, 2, 4], alternative="greater").pvalue
    for statistic in ("fbar", "lr", "score"):
        assert within(
            fit.test("AE10 > 0", statistic=statistic, method="null-simulation", draws=40_000, rng=1).pvalue,
            expected,
            40_000,
        )


@pytest.mark.filterwarnings("ignore:The group .* is tiny")
def test_the_errors_function_shapes_the_null_distribution():
    fit = ost.fit_effects(
        {"x": [0] * 30 + [1], "y": [*np.linspace(-1, 1, 30), 1.3]}, outcome="y", treatment="x", group_weights="fixed"
    )
    bounded = fit.test("AE10 > 0", errors=lambda rng, size: rng.choice([-1.0, 1.0], size), draws=2000, rng=1)
    assert bounded.pvalue < fit.test("AE10 > 0").pvalue / 5


def test_unusable_draws_are_replaced_and_counted():
    fit = ost.fit_effects(study(30, 4), outcome="y", treatment="x", categorical=["k"])
    result = fit.test("AE10 > 0", method="null-simulation", draws=3000, rng=1)
    assert result.replaced > 0
    assert f"{result.replaced:,} simulated data sets" in " ".join(result.notes)
    assert (result.pvalue * 3001) == pytest.approx(round(result.pvalue * 3001))


@pytest.mark.parametrize("errors", ["residuals", "wild"])
@pytest.mark.parametrize("variance", ["pooled", "by_cell", "HC1"])
def test_cells_too_small_to_resample_are_pointed_out(variance, errors):
    data = {"x": list("aabbcc"), "y": [1, 2, 4, 3, 5, 6]}
    fits = {
        "AE[c] > AE[b] > 0": ost.fit_effects(data, outcome="y", treatment="x", variance=variance, group_weights="fixed")
    }
    if variance != "by_cell":
        fits["a < b < c"] = ost.fit_linear("y ~ x", data, variance=variance)
    for text, fit in fits.items():
        with pytest.warns(ost.OrderstatWarning, match="too small to resample"):
            assert fit.test(text, errors=errors, draws=200, rng=1).replaced > 10


def test_the_recorded_seed_repeats_a_run_on_any_number_of_workers(data):
    fit = ost.fit_effects(data, **MODEL)
    first = fit.test(HYPOTHESIS, method="null-simulation", draws=3000)
    assert (
        fit.test(HYPOTHESIS, method="null-simulation", draws=3000, rng=first.seed, n_jobs=2).to_dict()
        == first.to_dict()
    )


def test_null_simulation_holds_its_level_with_stochastic_weights():
    null = ost.Population([[0, 0], [1.5, -1.5], [-1, 1]], sampling="stochastic")
    analysis = {
        "hypothesis": HYPOTHESIS,
        "method": "null-simulation",
        "draws": 99,
        "statistic": "distance",
        "alpha": 0.1,
    }
    table = ost.simulate_study(null, {"simulated": analysis}, 60, replications=500, rng=1).set_index("target")
    assert within(table.rejection_rate["type_a"], 0.1, 500)


def test_the_likelihood_ratio_needs_its_term_for_cell_sizes():
    null = ost.Population([[0, 0], [2, -2]], sampling="stochastic")
    table = ost.simulate_study(
        null, {"lr": {"hypothesis": "AE10 = 0", "statistic": "lr"}}, 500, replications=5000, rng=1
    )
    assert within(table.rejection_rate[0], 0.05, 5000)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ({"estimator": "ml"}, {}),
        ({"estimator": "ml"}, {"statistic": "lr"}),
        ({}, {"statistic": "profile"}),
        ({"variance": "HC3"}, {"errors": "wild"}),
        ({"outcome": "event", "family": "binomial"}, {}),
        ({"outcome": "event", "family": "binomial", "continuous": []}, {"statistic": "lr"}),
    ],
)
def test_stopping_the_searches_early_changes_no_pvalue(model, options, monkeypatch):
    data = study(150, 5, (0, 0.4, 0.1))
    data["event"] = (data.groupby("x").cumcount() % 20 < data.x.map({0: 6, 1: 11, 2: 8})) * 1
    fit = ost.fit_effects(data, **{**MODEL, "categorical": [], **model})

    def pvalues():
        result = fit.test(HYPOTHESIS, method="null-simulation", draws=500, rng=1, **options)
        return [part.pvalue for part in (result.type_a, result.type_b, *result.steps)]

    early = pvalues()
    monkeypatch.setattr("orderstat.inference.testing.simulation.screening.ROUGH", "batch")
    assert early == pvalues()
    assert 0.01 < early[1] < 0.99


@pytest.mark.parametrize("events", [(9, 14, 11), (9, 9, 15)])
def test_a_simulated_step_of_two_proportions_is_the_enumerated_one(events):
    """The step `AE10 > 0` rests on two binomial counts, whose score statistic is Pearson's."""
    data = pd.DataFrame(
        {"x": np.repeat([0, 1, 2], 30), "y": np.concatenate([np.arange(30) < count for count in events]) * 1}
    )
    fit = ost.fit_effects(data, outcome="y", treatment="x", family="binomial", group_weights="fixed")
    result = fit.test(HYPOTHESIS, statistic="score", method="null-simulation", draws=3000, rng=1)

    def pearson(high, low):
        pooled = (high + low) / 60
        return (high - low) / 30 / np.sqrt(pooled * (1 - pooled) / 15)

    counts = np.arange(1, 30)
    for step, (high, low) in zip(result.steps, [(events[2], events[1]), (events[1], events[0])], strict=True):
        chance = stats.binom.pmf(counts, 30, (high + low) / 60)
        reaches = pearson(counts[:, None], counts) >= pearson(high, low) - 1e-9
        assert within(step.pvalue, chance @ reaches @ chance, 3000)


def test_replacing_many_sparse_tables_is_said():
    data = pd.DataFrame(
        {"x": np.repeat([0, 1, 2], 10), "y": np.concatenate([np.arange(10) < count for count in (1, 1, 5)])}
    )
    fit = ost.fit_effects(data, outcome="y", treatment="x", family="binomial", group_weights="fixed")
    with pytest.warns(ost.OrderstatWarning, match="conditional on every cell"):
        result = fit.test(HYPOTHESIS, method="null-simulation", draws=400, rng=1)
    assert any("conditional on every cell" in note for note in result.notes)
    counts = ost.from_counts({"a": 1, "b": 1, "c": 5}, {"a": 10, "b": 10, "c": 10})
    assert counts.test("c > b > a", method="null-simulation", draws=400, rng=1).replaced == 0
