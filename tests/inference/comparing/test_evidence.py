"""Unions, complements, benchmarks and planning for comparisons."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import orderstat as ost
from orderstat.errors import quietly
from tests import helpers
from tests.helpers import within

unit = partial(helpers.unit, nobs=50)


def test_absolute_values_are_the_union_of_their_signs():
    fit = unit(a=-1.0, b=2.0)
    table = fit.compare("abs(a) > abs(b)").table
    assert table.loglik.iloc[1] - table.loglik.iloc[0] == pytest.approx(0.25)  # a squared distance of 1/2
    assert table.penalty.iloc[0] == pytest.approx(1.5, abs=0.01)  # half of all draws fall on a boundary
    inside = stats.norm.cdf(np.array([1, -3]) / np.sqrt(2))  # a + b and a - b
    bayes = fit.compare("abs(a) > abs(b)", criterion="bf", safeguard="complement").table
    expected = inside.prod() + (1 - inside).prod()
    np.testing.assert_allclose(bayes[["fit", "complexity"]], [[expected, 0.5], [1 - expected, 0.5]], rtol=1e-3)
    with pytest.raises(ost.HypothesisError, match="or use compare"):
        fit.test("abs(a) > abs(b)")


@pytest.mark.parametrize("criterion", ["gorica", "bf"])
@pytest.mark.parametrize("estimate", [0.2, -1.5])
def test_a_large_absolute_value_is_the_complement_of_a_range(criterion, estimate):
    same = slice(2 if criterion == "bf" else 1)  # only a range's penalty ignores its width
    options = {"criterion": criterion, "safeguard": "complement"}
    ours, theirs = (unit(a=estimate).compare(text, **options).table for text in ("abs(a) > 0.6", "abs(a) < 0.6"))
    np.testing.assert_allclose(ours.iloc[0, same], theirs.iloc[1, same], atol=1e-6)
    assert ours.loglik.iloc[1] == pytest.approx(theirs.loglik.iloc[0])


def test_the_complement_of_a_set():
    fit = unit(a=0.0, b=2.0, c=1.5)
    orders = ["a < b < c", "a < c < b", "a = b"]
    draws = np.random.default_rng(0).normal([0, 2, 1.5], size=(400_000, 3))
    bayes = fit.compare(orders, criterion="bf", safeguard="complement").table.loc["complement"]
    assert within(bayes.fit, np.mean(draws.argmin(axis=1) != 0), 400_000) and bayes.complexity == pytest.approx(
        2 / 3, abs=1e-3
    )
    table = fit.compare(orders, safeguard="complement").table
    assert table.loglik["H2"] - table.loglik["complement"] == pytest.approx(1.5**2 / 4)  # the nearest has a = c
    assert table.penalty["complement"] == pytest.approx(3 - 1 / 3, abs=0.015)  # a third of the draws meet a boundary
    with pytest.raises(ost.HypothesisError, match="cover every possibility"):
        fit.compare(["a > b", "a < b"], safeguard="complement")


def test_fraction_scales_the_prior():
    one, three = (
        unit(a=1.0, b=0.5).compare("a = b = 0", criterion="bf", fraction=each).table.value["H1"] for each in (1, 3)
    )
    assert one / three == pytest.approx(3)
    with pytest.raises(ost.DataError, match="criterion='bf'"):
        unit(a=1.0).compare("a > 0", fraction=2)


@pytest.mark.parametrize("criterion", ["gorica", "bf"])
def test_a_benchmark_is_the_distribution_of_repeated_comparisons(criterion):
    options = {"hypotheses": ["a < b < c", "a = b < c"], "criterion": criterion, "safeguard": "complement"}
    comparison = unit(a=0.0, b=1.5, c=2.0).compare(**options)
    table = comparison.benchmark(draws=20_000).table
    for truth, mean in (("null", [0, 0, 0]), ("observed", [0, 1.5, 2])):
        draws = np.random.default_rng(1).normal(mean, size=(80, 3))
        with quietly():
            weights = np.array(
                [unit(**dict(zip("abc", row, strict=True))).compare(**options).table.weight for row in draws]
            )
        row = table.loc[truth, "H1"]
        assert within(np.mean(weights[:, 0] <= row["50%"] + 1e-9), 0.5, 80)
        assert within(np.mean(weights.argmax(axis=1) == 0), row["best"], 80)
    assert "Under the null" in comparison.benchmark().to_html()


def test_one_inequality_benchmarks_to_its_pvalue():
    row = unit(a=1.3).compare("a > 0", safeguard="complement").benchmark(draws=20_000).table.loc["null", "H1"]
    assert within(row["as_large"], stats.norm.sf(1.3), 20_000)


def test_a_winner_that_the_estimates_contradict_warns():
    study = ost.from_estimates({"a": 0.6}, [[0.01]]).compare("-0.5 < a < 0.5")
    with pytest.warns(ost.OrderstatWarning, match=r"clearly outside it \(by 3.2 standard"):
        pooled = ost.synthesize([study] * 10)
    assert pooled.table.weight["H1"] == pytest.approx(0.993, abs=1e-3) and "clearly outside" in pooled.notes[0]
    with pytest.warns(ost.OrderstatWarning, match="'H1' has the most support, although"):
        unit(a=4.0).compare(["a = 0", "a < -1"], safeguard=None)


@pytest.mark.parametrize("method", ["added", "equal", "average"])
def test_leaving_one_study_out(method):
    studies = {name: unit(a=a).compare("a > 0") for name, a in {"x": 1.0, "y": -0.5, "z": 2.0}.items()}
    found = ost.synthesize(studies, method=method)
    np.testing.assert_allclose(
        found.leave_one_out.loc["y"], ost.synthesize([studies["x"], studies["z"]], method=method).table.weight
    )
    assert "Weights without each study" in found.details()


def test_planning_for_a_weight_is_a_noncentral_t():
    # Against its complement, one inequality has the weight 1 / (1 + exp(-t^2 / 2)), and the Bayes factor P / (1 - P).
    population = ost.Population([0, 0.5])
    for goal, critical in (({"weight": 0.8}, np.sqrt(2 * np.log(4))), ({"bayes_factor": 10}, stats.norm.isf(1 / 11))):
        found = ost.power(population, "AE10 > 0", n=30, rng=1, **goal)
        assert within(found.power, stats.nct.sf(critical, 28, 0.5 * np.sqrt(7.5)), 10_000)
    needed = ost.sample_size(population, "AE10 > 0", weight=0.8, rng=1)
    assert stats.nct.sf(np.sqrt(2 * np.log(4)), needed.n - 2, 0.25 * np.sqrt(needed.n)) == pytest.approx(0.8, abs=0.02)
    assert "a GORICA weight of at least 0.8" in needed.to_html() and needed.plot() is not None
    with pytest.raises(ost.DataError, match="caps its support"):
        ost.sample_size(population, "AE10 > 0", weight=0.8, safeguard="unconstrained", draws=200)


def test_planning_for_a_bayes_factor_against_an_equality():
    population = ost.Population([0, 0.5])
    options = {"criterion": "bf", "safeguard": None}
    with quietly():
        fits = (
            ost.fit_effects(population.draw(80, rng=seed), outcome="y", treatment="x", group_weights="fixed")
            for seed in range(300)
        )
        reached = [fit.compare(["AE10 > 0", "AE10 = 0"], **options).ratios.iloc[0, 1] >= 3 for fit in fits]
    planned = ost.power(population, "AE10 > 0", n=80, bayes_factor=3, rivals="AE10 = 0", safeguard=None, rng=1)
    assert within(np.mean(reached), planned.power, 300)


def test_a_union_and_its_mirror_image_are_treated_alike():
    table = unit(a=2.5, b=2.5).compare("abs(a) > abs(b)", safeguard="complement").table
    np.testing.assert_allclose(table.weight, 0.5, atol=0.005)
    halves = unit(a=1.0, b=1.0).compare(["a > 0; b > 0", "a > 0; b < 0"], safeguard="complement").table
    assert halves.penalty["complement"] == pytest.approx(1.5, abs=0.005)


@pytest.mark.parametrize("text", ["abs(a) > 3", "abs(a) < 3", "0 < a < 3; b = 0"])
def test_a_benchmark_fits_a_range_at_its_nearer_bound(text):
    def compared(a, b):
        with quietly():
            return unit(a=a, b=b).compare(text, safeguard="complement")

    quantiles = compared(3.3, 0.0).benchmark(draws=5000).table.loc["observed", "H1"]
    weights = np.array(
        [compared(*row).table.weight["H1"] for row in np.random.default_rng(2).normal([3.3, 0], size=(200, 2))]
    )
    assert within(np.mean(weights <= quantiles["5%"]), 0.05, 200) and within(
        np.mean(weights >= quantiles["95%"]), 0.05, 200
    )


@pytest.mark.parametrize(
    ("text", "plain"),
    [
        ("abs(a) + a > 1", "a > 0.5"),
        ("abs(a) > a", "a < 0"),
        ("abs(a) = a", "a > 0"),
        ("abs(abs(a) - a) > 1", "a < -0.5"),
        ("abs(a) + a > 1; abs(b) + b > 1", "a > 0.5; b > 0.5"),
    ],
)
def test_signs_that_make_a_comparison_constant_decide_it(text, plain):
    for criterion in ("gorica", "bf"):
        ours, theirs = (unit(a=0.2, b=2.0).compare(each, criterion=criterion).table for each in (text, plain))
        np.testing.assert_allclose(ours, theirs, atol=1e-6)


def test_unions_that_cannot_be_scored_are_refused():
    for text, message in [
        ("abs(a) > abs(a)", "does not depend on any estimate"),
        ("abs(b) > 1; abs(a) + a < -1", "contradicts itself"),
        ("abs(a) + a > a/b; 0 < 1/a", "depend on the others"),
    ]:
        with pytest.raises(ost.HypothesisError, match=message):
            unit(a=0.5, b=0.4).compare(text)
    with pytest.raises(ost.DataError, match="list of results"):
        ost.synthesize(None)
