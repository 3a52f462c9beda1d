"""The numbers of a paragraph, each against another library's or a closed form. All data are simulated."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.proportion import confint_proportions_2indep

import orderstat as ost
from orderstat.errors import quietly
from tests.helpers import unit
from tests.report import examples


@pytest.fixture(scope="module")
def trial():
    return examples.trial()


def groups(*means, n=12):
    """Each group has exactly its mean, and a standard deviation of 2."""
    noise = 2 * stats.zscore(stats.norm.ppf((np.arange(n) + 0.5) / n), ddof=1)
    return pd.DataFrame(
        {"g": np.repeat(list("abcdefghijklmnopqrs")[: len(means)], n), "y": np.add.outer(means, noise).ravel()}
    )


def limits(result):
    return [float(text) for text in re.findall(r"(?:lower|upper) limit (-?[\d.]+\d)", result.apa())]


def stored_limits(result):
    return [row["lower"] for row in result.to_dict()["comparisons"]["rows"]]


@pytest.mark.parametrize(("text", "side", "end"), [("b > a", "greater", 0), ("b < a + 3.2", "less", 1)])
def test_a_step_that_is_just_significant_has_its_one_sided_limit(text, side, end):
    data = groups(0, 1.6)
    result = ost.fit_linear("y ~ g", data).test(text)
    t_test = stats.ttest_ind(data.y[12:], data.y[:12], alternative=side)
    assert 0.025 < result.pvalue < 0.05
    assert limits(result) == [pytest.approx(t_test.confidence_interval()[end], abs=0.005)]
    assert "difference 1.60" in result.apa() and "d = 0.80" in result.apa() and "(SD = 2.00)" in result.apa()


def test_adjusted_p_values_have_dunnetts_simultaneous_limits():
    data = groups(0, 0.5, 1, 3)
    result = ost.fit_linear("y ~ g", data).test("(b, c, d) > a")
    control, *treated = (group for _, group in data.groupby("g").y)
    expected = stats.dunnett(*treated, control=control, alternative="greater", rng=1).confidence_interval().low
    assert stored_limits(result) == pytest.approx(expected, abs=0.005)
    assert result.apa().count("simultaneous 95% lower limit") == 3


def test_a_step_that_only_stepping_down_shows_gets_no_limit():
    result = unit(a=9, b=2, c=0).test("(a, b, c) > 0")
    assert result.comparisons.status.tolist() == ["shown", "shown", "open"]
    assert limits(result) == pytest.approx(np.array([9, 0]) - stats.norm.ppf(0.95 ** (1 / 3)), abs=0.06)
    assert "only by stepping down" in result.apa()


def test_rounding_does_not_carry_a_limit_to_its_boundary():
    assert limits(unit(a=1.646).test("a > 0")) == [pytest.approx(1.646 - stats.norm.ppf(0.95), rel=0.05)]


def test_the_limit_of_two_proportions_inverts_their_score_test():
    result = ost.from_counts({"ref": 120, "new": 112}, {"ref": 200, "new": 200}).test("new > ref - 0.15")
    expected = confint_proportions_2indep(112, 200, 120, 200, method="score", alpha=0.1, correction=False)[0]
    assert stored_limits(result)[0] - 0.15 == pytest.approx(expected, abs=2e-4)
    assert f"(difference -0.040, margin -0.150, one-sided 95% lower limit {expected:.3f})" in result.apa()
    assert result.table.set_index("group").loc["new", ["step", "margin"]].tolist() == pytest.approx([-0.04, -0.15])


def test_a_margin_under_a_link_is_a_ratio(trial):
    fitted = smf.phreg("months ~ C(dose) + age", trial).fit()
    result = ost.from_model(fitted).test("`5` < `0` + log(4)", alpha=0.025)
    ratio, upper = np.exp([np.asarray(fitted.params)[0], np.asarray(fitted.conf_int())[0, 1]])
    assert "less than 4 times as large for dose 5 as for dose 0" in result.apa()
    assert f"(ratio {ratio:.2f}, margin 4.00, one-sided 97.5% upper limit {upper:.2f})" in result.apa()


@pytest.mark.parametrize("text", ["abs(b - a) < {0}", "-{0} < b - a < {0}", "a - {0} < b < a + {0}"])
@pytest.mark.parametrize(("bound", "words"), [(2, "lies within"), (0.8, "does not lie within")])
def test_a_range_has_the_interval_of_two_one_sided_tests(text, bound, words):
    data = groups(0, 0.4)
    low, high = stats.ttest_ind(data.y[12:], data.y[:12]).confidence_interval(0.9)
    paragraph = ost.fit_linear("y ~ g", data).test(text.format(bound)).apa()
    assert f"was 0.40 (90% CI [{low:.2f}, {high:.2f}], d = 0.20)" in paragraph and words in paragraph


def test_the_limit_of_a_trend_is_that_of_its_best_contrast():
    trend = ost.fit_linear("y ~ g", groups(0, 1.2, 1.7)).trend("a < b < c", margin=0.02)
    assert trend.lowest_dose == "c"
    assert limits(trend) == [pytest.approx(trend.contrasts.lower.max() + 0.02, abs=0.005)]


def test_a_simulated_p_value_gets_no_limit_from_another_test():
    result = ost.fit_linear("y ~ g", groups(0, 2)).test("b > a", errors="permutation", rng=1)
    assert result.verdict == "established" and not limits(result)
    assert "9,999 data sets simulated under the null hypothesis (outcomes permuted" in result.apa()


def test_the_unit_of_d_is_the_same_through_every_door(trial):
    expected = np.sqrt(trial.groupby("dose").score.var().mean())
    summaries = trial.groupby(["dose", "sex"]).score.agg(["mean", "std", "size"]).reset_index()
    counted = trial.assign(copies=1)
    fits = [
        ost.fit_linear("score ~ C(dose) * sex + age", trial),
        ost.fit_linear("score ~ C(dose)", counted, frequencies="copies"),
        ost.fit_regression("score ~ C(dose) + (1 | person)", trial.assign(person=trial.index % 40)),
        ost.fit_repeated(trial.assign(person=trial.index % 40), outcome="score", subject="person", within="dose"),
        ost.fit_effects(trial, outcome="score", treatment="dose", categorical=["sex"], continuous=["age"]),
        ost.from_cell_summaries(summaries, treatment="dose", categorical=["sex"], mean="mean", sd="std", n="size"),
        ost.from_model(smf.ols("score ~ C(dose) + age", trial).fit()),
    ]
    with quietly():
        found = [fit.test("increasing(dose)").to_dict()["overview"]["sd"]["value"] for fit in fits]
    assert found == pytest.approx([expected] * len(fits))


def test_only_differences_of_a_continuous_outcome_are_standardized(trial):
    effects = ost.fit_effects(trial, outcome="score", treatment="dose")
    counts = trial.assign(score=trial.score.round())
    with quietly():
        results = [
            effects.test("ES10 > 0"),
            effects.test("AdjM1 > 20"),
            ost.fit_linear("score ~ C(dose) + age", trial).test("age > 0"),
            ost.fit_effects(counts, outcome="score", treatment="dose", family="poisson").test("AE10 > 0"),
            ost.fit_regression("score ~ C(dose)", trial, sampling_variance="age").test("`0` < `5`"),
        ]
    assert not any("d = " in result.apa() for result in results)
    assert "d = " in effects.test("AE10 > 0").apa()


def test_the_paragraph_says_what_was_done(trial):
    data = trial.assign(age=trial.age.mask(trial.index < 3), site=trial.index % 20)
    paragraph = ost.fit_linear("score ~ C(dose) * sex + log(age)", data, cluster="site").test("increasing(dose)").apa()
    assert paragraph.startswith(
        "We fitted a linear regression of score on dose, sex, log(age), and dose × sex (N = 157). 157 of 160 rows were "
        "used; 3 were dropped for missing values (age: 3). Standard errors allow for the 20 clusters of site (CR2)."
    )


def test_a_claim_that_a_caution_doubts_does_not_stand_alone():
    data = pd.concat([groups(0, n=60).assign(y=lambda data: data.y / 4), groups(1, n=8).assign(g="b")])
    with pytest.warns(ost.OrderstatWarning):
        result = ost.fit_linear("y ~ g", data).test("b > a")
    robust = ost.fit_linear("y ~ g", data, variance="HC3").test("b > a").pvalue
    assert result.verdict == "established" and robust > 0.05
    caveats = result.apa().partition("This result needs")[2]
    assert "with HC3 standard errors" in caveats and f"(p = {f'{robust:.3f}'[1:]})" in caveats
    assert "Use " not in caveats and "='" not in caveats


def test_a_shape_over_listed_levels_is_a_rise():
    result = ost.fit_linear("y ~ g", groups(2, 0, 4)).test("increasing(g[b, a, c])")
    assert "rises across g from b through a to c" in result.apa() and "Is there any rise?" in str(result)


def test_nineteen_levels_are_summarised():
    for step in (0.3, 3):
        paragraph = ost.fit_linear("y ~ g", groups(*step * np.arange(19))).test(" < ".join("abcdefghijklmnopqrs")).apa()
        assert len(paragraph.split()) < 200 and "see the table" in paragraph


def test_a_comparison_gives_its_weights_and_their_ratio():
    """With one inequality that holds, the penalties are 1/2 and 1, so the ratio is exp(1/2)."""
    paragraph = unit(b=1).compare({"up": "b > 0"}).apa(labels={"b": "the gain"})
    assert "“up” (the gain is greater than 0) and the unconstrained hypothesis by the GORICA" in paragraph
    assert ".622 for “up” and .378" in paragraph and "1.65 times the support" in paragraph
    both = ost.synthesize([unit(b=value).compare("b > 0") for value in (1, 2)])
    assert "2 independent studies. Evidence is added" in both.apa()


def test_a_sample_size_states_all_that_it_assumed():
    population = ost.Population({"placebo": 10, "drug": 11}, sd=2, shares=[1, 2], slopes={"age": 0.3})
    found = ost.sample_size(population, "AE10 > 0", power=0.9, alpha=0.025, draws=1000, rng=7)
    for words in (
        "1,000 simulated studies for each size (seed 7)",
        "10 for x = placebo and 11 for x = drug",
        "standard deviation of 2",
        "a slope of 0.3",
        "in the ratio 1:2",
        f"at the 2.5% level to reach 90%, the study needs N = {found.n} ",
    ):
        assert words in found.apa()


def test_a_scan_counts_its_discoveries():
    dose = np.repeat([0, 1, 2], 6)
    outcomes = np.random.default_rng(1).normal(np.outer(dose, [4] * 3 + [0] * 17))
    found = ost.scan("~ C(dose)", {"dose": dose}, "increasing(dose)", outcomes=outcomes, correction="holm")
    count = (found.table.adjusted <= 0.05).sum()
    assert "In 20 outcomes, we tested the hypothesis that the mean rises with dose." in found.apa()
    assert f"(Holm), the one-sided joint test (type A) was significant in {count} of them" in found.apa()


def test_margins_keep_their_digits_and_their_place():
    fit = ost.fit_linear("y ~ g", groups(0, 1, 4))
    assert "margin -0.001," in fit.test("b > a - 0.001").apa()
    assert "between -0.4055 and 0.4055" in fit.test("abs(b - a) < log(1.5)").apa()
    assert "given that b = a + 1." in fit.test("c > b", given="b = a + 1").apa()
    assert "equality" not in fit.test("b > a - 1; c > b - 1").apa()


def test_the_power_of_several_allocations_assumes_none_of_them():
    found = ost.power(ost.Population([0, 1]), "AE10 > 0", n=30, allocation=[[1, 2], [1, 4]], draws=200, rng=1)
    assert "ratio" not in found.apa() and "N = 30 allocated 1:4" in found.apa()


def test_numbers_that_a_shape_lists_in_its_own_order_stay_in_it(trial):
    result = ost.fit_linear("score ~ C(dose)", trial).test("increasing(dose[0, 10, 5])")
    assert result.table.dose.tolist() == ["0", "10", "5"]
    assert "rises from dose 0 through dose 10 to dose 5" in result.apa()
