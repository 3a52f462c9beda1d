import numpy as np
import pytest
from scipy import stats

import orderstat as ost
from orderstat.inference.testing.results import verdict
from tests.helpers import MODEL, study, within
from tests.validation.hard_cases import clustered

SPARSE = {"g": [0] * 30 + [1] * 200, "y": [1] + [0] * 29 + [1] * 26 + [0] * 174}


@pytest.mark.parametrize("statistic", ["auto", "fbar", "wald", "distance", "profile", "lr", "score"])
@pytest.mark.parametrize("how", [{}, {"method": "null-simulation", "draws": 300}, {"errors": "wild", "draws": 300}])
@pytest.mark.parametrize("weights", ["fixed", "stochastic"])
def test_with_one_inequality_types_a_and_c_are_one_test(statistic, how, weights):
    result = ost.fit_effects(study(90), **MODEL, group_weights=weights).test(
        "AE10 > 0.2", statistic=statistic, rng=1, **how
    )
    assert 0.003 < result.type_a.pvalue < 0.5
    assert (result.type_c.pvalue, result.type_c.mc_error) == pytest.approx(
        (result.type_a.pvalue, result.type_a.mc_error)
    )


def test_the_default_for_proportions_is_pearsons_test():
    fit = ost.fit_effects(SPARSE, outcome="y", treatment="g", family="binomial")
    expected = stats.chi2_contingency([[1, 29], [26, 174]], correction=False).pvalue / 2
    result = fit.test("AE10 > 0")
    assert (result.statistic_name, result.verdict) == ("score", "inconclusive")
    assert [result.pvalue, result.type_c.pvalue] == pytest.approx([expected] * 2, rel=1e-5)
    with pytest.warns(ost.OrderstatWarning, match="score test"):
        assert fit.test("AE10 > 0", statistic="wald").pvalue < 0.01


def test_each_step_of_a_binary_outcome_is_simulated_under_its_own_null():
    hits = np.concatenate([np.arange(40) < count for count in (3, 8, 32)]) * 1
    options = {"outcome": "y", "treatment": "x", "family": "binomial", "group_weights": "fixed"}
    three = ost.fit_effects({"x": np.repeat([0, 1, 2], 40), "y": hits}, **options)
    two = ost.fit_effects({"x": np.repeat([0, 1], 40), "y": hits[:80]}, **options)
    how = {"method": "null-simulation", "statistic": "distance", "draws": 400, "rng": 1}
    assert within(three.test("AE20 > AE10 > 0", **how).type_c.pvalue, two.test("AE10 > 0", **how).pvalue, 200)


@pytest.mark.filterwarnings("ignore::orderstat.OrderstatWarning")
@pytest.mark.parametrize("steps", [("b > a", "c = b"), ("b = a", "c = b"), ("a = b", "c > b")])
def test_a_step_is_simulated_under_its_own_null_beside_equalities_too(steps):
    data = clustered(np.random.default_rng(0), [2, 9, 5])
    fit = ost.fit_linear(
        "y ~ g", data.assign(y=data.y + 0.4 * (data.g == "b") + 3 * (data.g == "c")), cluster="cluster"
    )
    how = {"errors": "wild", "draws": 999, "rng": 1}
    together = [step.pvalue for step in fit.test("; ".join(steps), **how).steps]
    assert together == [fit.test(step, **how).steps[0].pvalue for step in steps]


def test_an_equality_among_other_steps_has_its_two_sided_permutation_test():
    groups = [[0.1, 1.2, 0.7, 0.4], [0.9, 1.6, 2.1, 1.1], [7.0, 8.2, 7.5, 7.9]]
    fit = ost.fit_linear("y ~ g", {"g": np.repeat(list("abc"), 4), "y": np.ravel(groups)})
    exact = stats.permutation_test(groups[:2], lambda a, b: np.mean(a) - np.mean(b)).pvalue
    how = {"errors": "permutation", "draws": 9999, "rng": 1}
    assert within(fit.test("a = b < c", **how).steps[0].pvalue, exact, 9999)
    assert any("cannot be simulated on its own" in note for note in fit.test("a < b; c = (a + b) / 2", **how).notes)


@pytest.mark.filterwarnings("ignore::orderstat.OrderstatWarning")
@pytest.mark.parametrize("hypothesis", ["a = b; a < c; b < c", "a < b; a < c; b < c; a < c", "b < c; a = b; a < c"])
def test_a_step_that_follows_from_others_has_fishers_test_too(hypothesis):
    fit = ost.from_counts({"a": 2, "b": 1, "c": 4}, {"a": 60, "b": 6, "c": 6})
    steps = {step.clause: step.pvalue for step in fit.test(hypothesis, errors="permutation", rng=1).steps}
    assert within(steps["b < c"], stats.fisher_exact([[1, 5], [4, 2]], "less").pvalue, 9999)
    assert within(steps["a < c"], stats.fisher_exact([[2, 58], [4, 2]], "less").pvalue, 9999)


def test_draws_in_which_a_ratio_is_infinite_count():
    fit = ost.from_counts({"a": 1, "b": 10}, {"a": 14, "b": 20})
    ratio, linear = (
        fit.test(hypothesis, method="null-simulation", draws=999, rng=1) for hypothesis in ("b/a > 2", "b > 2*a")
    )
    assert (ratio.pvalue, ratio.type_c.pvalue, ratio.replaced) == (linear.pvalue, linear.pvalue, 0)


def test_many_draws_in_which_a_ratio_is_undefined_are_a_warning():
    fit = ost.from_counts({"a": 1, "b": 1}, {"a": 20, "b": 20})
    with pytest.warns(ost.OrderstatWarning, match="Over 5% .* Multiply out any ratios"):
        assert fit.test("b/a > 0.5", method="null-simulation", draws=99, rng=1).replaced > 5


@pytest.mark.filterwarnings("ignore::orderstat.OrderstatWarning")
def test_a_draw_in_which_a_ratio_is_undefined_stops_no_other():
    data = {"g": list("abc"), "yes": [3, 12, 13], "no": [11, 13, 5]}
    fit = ost.fit_regression("cbind(yes, no) ~ 0 + g", data, family="binomial")
    ratio, product = (
        fit.test(f"{clause}; c > b", method="null-simulation", draws=299, rng=1)
        for clause in ("g[b]/g[a] = 2", "g[b] = 2*g[a]")
    )
    assert ratio.replaced < 30 and ratio.type_b.pvalue == pytest.approx(product.type_b.pvalue, abs=0.02)


def test_established_needs_type_a():
    assert verdict({"type_a": 0.06, "type_b": 1, "type_c": 0.04}, 0.05) == "inconclusive"
    assert verdict({"type_b": 1, "type_c": 0.04}, 0.05) == "established"
    result = ost.from_estimates({"a": 1.7, "b": 1.7}, [[1, 0.9], [0.9, 1]]).test("a > 0; b > 0")
    assert result.type_c.pvalue < 0.05 < result.type_a.pvalue
    assert result.verdict == "inconclusive"


@pytest.mark.parametrize("df", [None, 12])
@pytest.mark.parametrize(
    ("written", "linear"), [("a/b < 2", "a < 2*b"), ("a/b > 1", "a > b"), ("log(a) - log(b) < log(2)", "a < 2*b")]
)
def test_a_ratio_is_tested_in_fiellers_form(written, linear, df):
    fit = ost.from_estimates({"a": 7, "b": 5}, [[1, 0.3], [0.3, 1]], df=df)
    found, expected = fit.test(written), fit.test(linear)
    assert [found.type_a.pvalue, found.type_c.pvalue] == pytest.approx([expected.pvalue] * 2, rel=1e-5)


def test_a_ratio_is_no_surer_than_the_sign_of_its_denominator():
    result = ost.from_estimates({"a": 9, "b": -0.5}, np.eye(2)).test("a/b < 2")
    assert [result.pvalue, result.type_c.pvalue] == pytest.approx([stats.norm.sf(0.5)] * 2)


def test_a_wald_step_that_rests_on_curvature_is_pointed_out():
    fit = ost.from_estimates({"a": 0.98}, [[0.09]])
    with pytest.warns(ost.OrderstatWarning, match="profile"):
        assert fit.test("a^2 < 2").verdict == "established"
    assert fit.test("a^2 < 2", statistic="profile").pvalue == pytest.approx(stats.norm.sf((np.sqrt(2) - 0.98) / 0.3))


def test_a_default_that_cannot_reach_the_null_falls_back_with_a_warning():
    with pytest.warns(ost.OrderstatWarning, match="Wald statistic was used"):
        result = ost.from_estimates({"a": 1}, [[1]]).test("exp(a) > -1")
    assert result.statistic_name == "wald"


@pytest.mark.parametrize(("a", "b"), [(500, 100), (20, 4), (16, 5)])
def test_a_ratio_far_above_its_bound_is_contradicted(a, b):
    result = ost.from_estimates({"a": a, "b": b}, np.eye(2)).test("a/b < 2")
    distance = (a - 2 * b) ** 2 / 5
    assert (result.verdict, result.type_b.statistic) == ("contradicted", pytest.approx(min(distance, b**2)))
    assert result.classical.statistic == pytest.approx(distance)
