"""A claim that rests on a broken assumption warns. All data are simulated."""

import warnings
from itertools import combinations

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
    y = np.concatenate([mean + sd * own for mean, sd, own in zip(means, sds, scores, strict=True)])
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
