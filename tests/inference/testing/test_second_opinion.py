"""A claim that rests on a broken assumption warns. All data are simulated."""

import warnings
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from click.testing import CliRunner
from scipy import stats

import orderstat as ost
from orderstat.cli import main
from orderstat.report.blocks import pvalue
from tests.helpers import within

pytestmark = pytest.mark.filterwarnings("ignore:.*have unequal variances")


def exact(sizes, means, sds):
    """Groups of normal scores with just these means and standard deviations."""
    scores = [stats.zscore(stats.norm.ppf((np.arange(size) + 0.5) / size), ddof=1) for size in sizes]
    y = np.concatenate([mean + sd * group_scores for mean, sd, group_scores in zip(means, sds, scores, strict=True)])
    return pd.DataFrame({"g": np.repeat(list("abcd")[: len(sizes)], sizes), "y": y})


NOISY = exact([40, 12], [0, 1.1], [1, 3])


def test_a_fallen_claim_names_the_fault_the_option_and_its_p_value():
    with pytest.warns(ost.OrderstatWarning, match="spread differs between groups") as caught:
        result = ost.fit_linear("y ~ g", NOISY).test("a < b")
    pooled = stats.ttest_ind(NOISY.y[40:], NOISY.y[:40], alternative="greater")
    assert result.pvalue == pytest.approx(pooled.pvalue) and result.pvalue < 0.05
    robust = ost.fit_linear("y ~ g", NOISY, variance="HC3").test("a < b")
    text = str(caught[-1].message)
    assert "variance='HC3'" in text and f"p = {pvalue(robust.pvalue)}" in text and robust.cautions == ()
    assert result.cautions[-1] == text and result.to_dict()["cautions"] == list(result.cautions)
    report = " ".join(repr(result).split())
    assert [report.count(each) for each in result.cautions] == [1, 1]
    assert report.index(text) < report.index("95% interval")


@pytest.mark.parametrize("difference", [0.1, 5])
def test_no_claim_or_one_that_stands_gets_no_second_warning(difference):
    fit = ost.fit_linear("y ~ g", exact([40, 12], [0, difference], [1, 3]))
    assert fit.test("a < b").cautions == fit.cautions


def hc3_pvalue(data, difference):
    """One-sided, by statsmodels."""
    contrast = smf.ols("y ~ 0 + g", data).fit(cov_type="HC3", use_t=True).t_test(difference)
    return stats.t.sf(contrast.tvalue.item(), contrast.df_denom)


def bartlett_pvalue(data):
    return stats.bartlett(*(y for _, y in data.groupby("g").y)).pvalue


def test_a_claim_is_checked_although_the_spreads_do_not_differ_significantly():
    data = exact([60, 8], [0, 0.75], [1, 1.5])
    pooled = stats.ttest_ind(data.y[60:], data.y[:60], alternative="greater").pvalue
    robust = hc3_pvalue(data, "g[b] - g[a]")
    assert bartlett_pvalue(data) > 0.1 and pooled < 0.05 and robust > 0.1
    with pytest.warns(ost.OrderstatWarning, match=rf"spread differs.*is not significant \(p = {robust:.4f}\)"):
        assert ost.fit_linear("y ~ g", data).test("a < b").pvalue == pytest.approx(pooled)


def test_after_a_faint_hint_a_claim_that_nearly_stands_gets_no_warning():
    data = exact([60, 8], [0, 0.9], [1, 1.5])
    assert bartlett_pvalue(data) > 0.1 and 0.06 < hc3_pvalue(data, "g[b] - g[a]") < 0.07
    result = ost.fit_linear("y ~ g", data).test("a < b")
    assert result.pvalue < 0.05 and result.cautions == ()


def test_after_a_faint_hint_one_of_many_comparisons_falls_if_it_is_far_from_significant():
    data = exact([60, 60, 60, 6], [0, 0, 2, 3.1], [1, 1, 1, 1.9])
    # Of the six comparisons four are beyond doubt, which leaves an adjustment for two.
    assert bartlett_pvalue(data) > 0.1 and 2 * hc3_pvalue(data, "g[d] - g[c]") > 0.18
    with pytest.warns(ost.OrderstatWarning, match="'c < d' is not significant"):
        result = ost.fit_linear("y ~ g", data).test("a < b < c < d")
    assert result.comparisons.status["c < d"] == "shown"


def test_where_the_spreads_clearly_differ_a_claim_falls_at_a_robust_p_value_of_six_percent():
    data = exact([40, 12], [0, 1.45], [1, 3])
    robust = hc3_pvalue(data, "g[b] - g[a]")
    assert bartlett_pvalue(data) < 0.001 and robust == pytest.approx(0.06, abs=0.001)
    with pytest.warns(ost.OrderstatWarning, match=rf"is not significant \(p = {robust:.4f}\)"):
        assert ost.fit_linear("y ~ g", data).test("a < b").pvalue < 0.01


def test_a_robust_p_value_that_rounds_to_the_level_is_no_disagreement():
    data = exact([40, 12], [0, 1.52], [1, 3])
    assert 0.05 < hc3_pvalue(data, "g[b] - g[a]") < 0.053
    fit = ost.fit_linear("y ~ g", data)
    assert fit.test("a < b").cautions == fit.cautions


def test_with_skew_and_unequal_spread_a_narrow_claim_is_uncertain_although_welchs_test_agrees():
    def welch(a, b):
        return stats.ttest_ind(b, a, axis=-1, equal_var=False, alternative="greater").pvalue

    # In simulated samples of this shape with equal means, Welch's test at 2.5% rejects more than 5%.
    null_a, null_b = np.random.default_rng(0).exponential(size=(2, 10_000, 20)) - 1
    assert np.mean(welch(3 * null_a, null_b) < 0.025) > 0.05

    scores = stats.zscore(stats.expon.ppf((np.arange(20) + 0.5) / 20), ddof=1)
    narrow, clear = (
        pd.DataFrame({"g": np.repeat(["a", "b"], 20), "y": np.r_[3 * scores, scores + shift]}) for shift in (1.5, 3)
    )
    pvalue_of_welch = welch(narrow.y[:20], narrow.y[20:])
    assert 0.02 < pvalue_of_welch < 0.025
    with pytest.warns(ost.OrderstatWarning, match="skewed.*p-values may be too small.*call the claim uncertain"):
        result = ost.fit_linear("y ~ g", narrow, variance="HC2").test("a < b")
    assert result.pvalue == pytest.approx(pvalue_of_welch, abs=0.003)
    assert ost.fit_linear("y ~ g", clear, variance="HC2").test("a < b").cautions == ()


def test_with_slopes_missing_for_people_and_items_a_claim_is_uncertain_although_it_holds_across_people():
    pytest.importorskip("mixedlm")
    rng = np.random.default_rng(0)
    data = pd.DataFrame(product(range(12), range(10), (0, 1)), columns=["person", "item", "cue"])

    def effects(count):
        return stats.zscore(rng.normal(size=count), ddof=1)

    intercepts = effects(12)[data.person] + effects(10)[data.item]
    slopes = 0.55 + effects(12)[data.person] + 0.9 * effects(10)[data.item]
    data["y"] = intercepts + slopes * (data.cue - 0.5) + 0.5 * effects(240)

    changes = np.diff(data.y.to_numpy().reshape(12, 10, 2))[..., 0]
    by_person, by_item = changes.mean(axis=1), changes.mean(axis=0)
    across_people = stats.ttest_1samp(by_person, 0, alternative="greater").pvalue
    # In a balanced table, the mean's variance is that by people plus that by items, less the part that both contain.
    interaction = changes - by_person[:, None] - by_item + changes.mean()
    variance = stats.sem(by_person) ** 2 + stats.sem(by_item) ** 2 - (interaction**2).sum() / (11 * 9) / 120
    assert across_people < 0.05 < stats.norm.sf(changes.mean() / np.sqrt(variance))

    with pytest.warns(ost.OrderstatWarning, match=f"p-values may be too small.*p = {across_people:.4f}"):
        ost.fit_regression("y ~ cue + (1 | person) + (1 | item)", data).test("cue > 0")


def test_equal_sizes_do_not_silence_the_fit():
    with pytest.warns(ost.OrderstatWarning, match="have unequal variances"):
        ost.fit_linear("y ~ g", exact([200] * 4, [0] * 4, [1, 1, 1, 2]))


FITS = {
    "linear": (lambda data: ost.fit_linear("y ~ g", data), "a < b"),
    "effects": (lambda data: ost.fit_effects(data, outcome="y", treatment="g", control="a"), "AdjM0 < AdjM1"),
    # Its weaker model has more parameters.
    "FIML": (lambda data: ost.fit_effects(data, outcome="y", treatment="g", control="a", missing="fiml"), "0 < AE10"),
    "statsmodels": (lambda data: ost.from_model(smf.ols("y ~ g", data).fit()), "a < b"),
    "imputed": (lambda data: ost.pool([ost.fit_linear("y ~ g", data)] * 20), "a < b"),
}


@pytest.mark.parametrize("method", ["test", "bounds", "trend"])
@pytest.mark.parametrize("family", FITS)
def test_every_family_and_every_kind_of_claim(family, method):
    fitting, hypothesis = FITS[family]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ost.OrderstatWarning)
        fit = fitting(NOISY)
    with pytest.warns(ost.OrderstatWarning, match="which assumes less"):
        result = getattr(fit, method)(hypothesis)
    assert "is not significant" in (result.attrs["cautions"] if method == "bounds" else result.cautions)[-1]


def test_a_flat_step_falls_although_the_whole_order_stands():
    fit = ost.fit_linear("y ~ g", exact([20] * 4, [0, 3, 6, 6.9], [0.3, 0.3, 2, 2]))
    with pytest.warns(ost.OrderstatWarning, match="variance='HC3'.*is not significant"):
        assert fit.test("a < b < c < d").verdict == "established"


@pytest.mark.filterwarnings("ignore::orderstat.OrderstatWarning")
@pytest.mark.parametrize("family", ["linear", "effects"])
def test_the_studentized_permutation_test_is_that_of_all_splits(family):
    y = np.array([0.1, 0.3, 0.35, 0.5, 0.6, 0.8, 0.9, 1.1, 1.2, -0.6, 0.2, 2.4, 3.9])
    data = pd.DataFrame({"g": ["a"] * 9 + ["b"] * 4, "y": y})
    splits = np.array([np.isin(np.arange(13), rows) for rows in combinations(range(13), 4)])
    a, b = (np.broadcast_to(y, splits.shape)[rows].reshape(len(splits), -1) for rows in (~splits, splits))
    welch = stats.ttest_ind(b, a, axis=1, equal_var=False).statistic
    expected = np.mean(welch >= welch[-1] - 1e-9)
    if family == "linear":  # whose HC2 errors are Welch's
        result = ost.fit_linear("y ~ g", data, variance="HC2").test("a < b", errors="permutation", draws=9999, rng=1)
    else:
        fit = ost.fit_effects(data, outcome="y", treatment="g", control="a", variance="by_cell", group_weights="fixed")
        result = fit.test("AE10 > 0", errors="permutation", draws=9999, rng=1)
    assert within(result.pvalue, expected, 9999)
    difference = b.mean(axis=1) - a.mean(axis=1)
    assert not within(result.pvalue, np.mean(difference >= difference[-1] - 1e-9), 9999)


def test_a_covariance_for_each_group_gives_welchs_test_of_the_change():
    rng = np.random.default_rng(0)
    sd = np.repeat([3, 1], [9, 25])
    data = pd.DataFrame({"g": np.repeat(["a", "b"], [9, 25]), "pre": rng.normal(0, sd), "post": rng.normal(0, sd)})
    fit = ost.fit_repeated(data, outcome=["pre", "post"], between=["g"], covariance="by-group")
    change = data.post - data.pre
    welch = stats.ttest_ind(change[:9], change[9:], equal_var=False)
    found = fit.test("post[a] - pre[a] = post[b] - pre[b]")
    assert (found.statistic, found.pvalue) == pytest.approx((welch.statistic**2, welch.pvalue))


def test_ranks_are_advice_for_planning_and_no_warning():
    rng = np.random.default_rng(0)
    fit = ost.fit_linear("y ~ g", {"g": ["a", "b"] * 100, "y": rng.lognormal(size=200)})
    assert "rank(y)" in repr(fit) and fit.cautions == ()
    assert "rank(y)" not in repr(ost.fit_linear("y ~ g", exact([100, 100], [0, 0], [1, 1])))


def test_the_advice_for_events_out_of_trials_is_not_statsmodels_own_scale():
    rng = np.random.default_rng(0)
    events = rng.binomial(25, rng.beta(2, 4, 40))
    model = sm.GLM(np.column_stack([events, 25 - events]), np.ones((40, 1)), sm.families.Binomial())
    ratio = model.fit().pearson_chi2 / 39
    for options, fault in (({}, "times as much"), ({"scale": "X2"}, "ignores the numbers of trials")):
        with pytest.warns(ost.OrderstatWarning, match=f"{fault}.*scale={ratio:.4g} and use_t=True"):
            ost.from_statsmodels(model.fit(**options))
    assert ost.from_statsmodels(model.fit(scale=float(ratio), use_t=True)).cautions == ()


@pytest.mark.filterwarnings("ignore::orderstat.OrderstatWarning")
def test_a_plan_shows_each_caution_under_its_own_verdict(tmp_path):
    NOISY.to_csv(tmp_path / "data.csv", index=False)
    tests = "".join(f'[[tests]]\nname = "{name}"\nhypothesis = "a < b + {c}"\n' for name, c in (("X", 0), ("Y", 9)))
    plan = tmp_path / "plan.toml"
    plan.write_text(f'format = 1\n[data]\nfile = "data.csv"\n[model]\nformula = "y ~ g"\n{tests}')
    report = " ".join(CliRunner().invoke(main, ["run", str(plan)]).stdout.split())
    first, second = report.split("X: a < b + 0")[1].split("Y: a < b + 9")
    assert "is not significant" in first and "Cautions" not in second


def skewed_scores(count):
    return stats.zscore(stats.expon.ppf((np.arange(count) + 0.5) / count), ddof=1)


def normal_scores(count):
    return stats.zscore(stats.norm.ppf((np.arange(count) + 0.5) / count), ddof=1)


DOORS = {
    "formula": lambda data: ost.fit_linear("y ~ g", data, variance="HC3"),
    "effects": lambda data: ost.fit_effects(data, outcome="y", treatment="g", variance="by_cell"),
}


@pytest.mark.parametrize("door", DOORS)
def test_a_claim_is_judged_by_the_groups_that_it_compares(door):
    """Both claims have p = .02. Skew moves that by little in groups of 1,000, and by much in a group of 8."""
    y = np.r_[skewed_scores(1000), 0.145 + 2 * skewed_scores(1000), 0.95 + skewed_scores(8)]
    fit = DOORS[door]({"g": np.repeat(list("abc"), [1000, 1000, 8]), "y": y})
    large = fit.test("b > a")
    assert 0.015 < large.pvalue < 0.025 and large.cautions == ()
    with pytest.warns(ost.OrderstatWarning, match=r"rests most on g=c \(n = 8\).*Report the estimate"):
        assert fit.test("c > a").pvalue < 0.025


@pytest.mark.parametrize("door", DOORS)
def test_the_skewness_of_one_group_is_said_to_be_that_groups(door):
    lopsided = stats.zscore(np.exp(1.2 * normal_scores(30)), ddof=1)
    y = np.r_[normal_scores(1000), 0.08 + normal_scores(1000), 0.9 + 2.5 * lopsided]
    fit = DOORS[door]({"g": np.repeat(list("abc"), [1000, 1000, 30]), "y": y})
    assert fit.test("b > a").cautions == ()
    words = rf"residuals of g=c \(n = 30\) are skewed \(skewness {stats.skew(lopsided):.1f}\)"
    with pytest.warns(ost.OrderstatWarning, match=words):
        fit.test("c > a")
