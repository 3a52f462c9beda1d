"""Data that a regression must fit, or warn about. All are simulated."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats

import orderstat as ost
from tests.helpers import within
from tests.validation import beside_r, regressions


def test_a_negative_binomial_model_finds_the_higher_of_two_maxima():
    """The large counts vary less than Poisson's, which makes a local maximum at alpha = 0."""
    data = {"g": ["a"] * 12 + ["b"] * 12, "y": [0, 0, 0, 1, 14, 0, 9, 0, 0, 22, 2, 0, *[400, 401, 399] * 4]}
    means = np.repeat([4, 400], 12)
    grid = np.geomspace(1e-6, 20, 4000)[:, None]
    loglik = stats.nbinom.logpmf(data["y"], 1 / grid, 1 / (1 + grid * means)).sum(axis=1)
    assert loglik[0] > loglik[1000] < loglik.max()
    table = ost.fit_regression("y ~ g", data, family="negative-binomial").compare(["a < b"], criterion="goric").table
    assert table.loglik.max() == pytest.approx(loglik.max(), abs=1e-3)


@pytest.mark.parametrize("link", ["probit", "cloglog", "log"])
def test_a_table_with_a_row_for_each_dose_has_its_observed_shares(link):
    table = {"dose": [0, 10, 20, 40], "yes": [5, 9, 19, 29], "n": [40] * 4}
    fit = ost.fit_regression("cbind(yes, n - yes) ~ C(dose)", table, family="binomial", link=link)
    found = fit.estimate("Response[dose=40]").iloc[0]
    assert (found.estimate, found.se) == pytest.approx((29 / 40, np.sqrt(29 * 11 / 40**3)))


@pytest.fixture
def lives():
    rng = np.random.default_rng(0)
    arm = np.arange(80) % 2
    return pd.DataFrame(
        {"g": np.array(["a", "b"])[arm], "t": 1 + rng.geometric(0.1 + 0.1 * arm), "e": 1 * (rng.random(80) < 0.8)}
    )


def test_times_that_differ_by_rounding_are_tied(lives):
    origin = np.random.default_rng(1).uniform(0, 2000, 80)
    rounded = lives.assign(t=(origin + lives.t / 10) - origin)
    assert rounded.t.nunique() > lives.t.nunique()
    assert ost.fit_regression("Surv(t, e) ~ g", rounded).params.item() == pytest.approx(
        smf.phreg("t ~ g", lives, status=lives.e, ties="efron").fit().params.item()
    )


def test_cutting_follow_up_into_periods_changes_nothing(lives):
    """The cut is at a time with events, where a row must not be at risk twice."""
    periods = pd.concat([lives.assign(start=0, t=2, e=lives.e * (lives.t == 2)), lives[lives.t > 2].assign(start=2)])
    whole, cut = ost.fit_regression("Surv(t, e) ~ g", lives), ost.fit_regression("Surv(start, t, e) ~ g", periods)
    pd.testing.assert_frame_equal(cut.estimate("b - a"), whole.estimate("b - a"))


@pytest.mark.filterwarnings("ignore::orderstat.OrderstatWarning")
def test_a_cox_group_of_one_row_gets_the_likelihood_ratio_or_is_left_open(lives):
    """A row that outlives all others can be given a hazard of 0, and one that leaves before any event says nothing."""
    survivor, early = (pd.concat([lives, pd.DataFrame({"g": ["c"], "t": [time], "e": [0]})]) for time in (99, 1))
    result = ost.fit_regression("Surv(t, e) ~ g", survivor).test("c < a")
    free, null = (
        smf.phreg("t ~ g", data, status=data.e, ties="efron").fit().llf
        for data in (lives, survivor.replace({"c": "a"}))
    )
    assert (result.statistic_name, result.statistic) == ("lr", pytest.approx(2 * (free - null), abs=1e-4))
    fit = ost.fit_regression("Surv(t, e) ~ g", early)
    assert fit.test("a < b").pvalue == pytest.approx(ost.fit_regression("Surv(t, e) ~ g", lives).test("a < b").pvalue)
    with pytest.raises(ost.DataError, match="never at risk"):
        fit.test("c < a")


def test_a_stratum_of_one_row_is_warned_about(lives):
    with pytest.warns(ost.OrderstatWarning, match="'west' .n = 1. of site is tiny"):
        ost.fit_regression(
            "Surv(t, e) ~ g + strata(site)", lives.assign(site=["west"] + ["north"] * 39 + ["south"] * 40)
        )


def test_a_cox_group_with_few_events_is_warned_about():
    with pytest.warns(ost.OrderstatWarning, match="Wald test can reject twice too often.*statistic='lr'"):
        regressions.survival(np.random.default_rng(0), sizes=(100, 100, 6)).test("a < b < c")


@pytest.mark.parametrize("family", ["negative-binomial", "gamma", "ordinal", "cox", "meta"])
def test_null_simulation_agrees_with_the_usual_test_in_a_large_sample(family):
    rng = np.random.default_rng(3)
    if family == "cox":
        fit = regressions.survival(rng, (50, 50, 50), enters_late=True)
    elif family == "meta":
        fit = regressions.studies(rng, 0.1, (12, 12, 12))
    else:
        fit = regressions.independent(rng, family, (50, 50, 50))
    difference = fit.estimate("b - a").iloc[0]
    hypothesis = f"b - a > {difference.estimate - difference.se}"
    draws = 200 if family == "meta" else 999
    simulated = fit.test(hypothesis, method="null-simulation", draws=draws, rng=1)
    assert within(simulated.pvalue, stats.norm.sf(1), draws) and not simulated.replaced


def test_a_permutation_test_of_two_categories_is_fishers():
    table = pd.DataFrame({"g": list("aabb"), "y": [0, 1, 0, 1], "n": [22, 14, 15, 21]})
    fit = ost.fit_regression("y ~ g", table, family="ordinal", frequencies="n")
    exact = stats.fisher_exact([[22, 14], [15, 21]], "greater").pvalue
    assert within(fit.test("a < b", errors="permutation", draws=1999, rng=1).pvalue, exact, 1999)


@pytest.mark.filterwarnings("ignore:One arm has")
@pytest.mark.parametrize("errors", [{"variance": "HC3"}, {"variance": "CR2", "cluster": "site"}])
def test_the_sandwich_of_two_categories_is_the_logistic_one_and_that_of_gamma_is_least_squares_on_ratios(errors):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(list("ab"), [40, 20]), "site": np.arange(60) // 5, "y": rng.gamma(2, size=60)})
    ordinal, logistic = (
        ost.fit_regression("y > 1.5 ~ g", data, family=family, **errors).estimate("b - a")
        for family in ("ordinal", "binomial")
    )
    assert ordinal.se.item() == pytest.approx(logistic.se.item())
    ratios = data.assign(y=data.y / data.groupby("g").y.transform("mean"))
    gamma, linear = (
        ost.fit_regression("y ~ g", data, family="gamma", **errors),
        ost.fit_linear("y ~ g", ratios, **errors),
    )
    ours, theirs = (fit.test("b > a").steps[0] for fit in (gamma, linear))
    assert (ours.se, ours.df) == pytest.approx((theirs.se, theirs.df))


def test_a_small_group_of_wider_spread_gets_a_second_opinion():
    quantiles = [(np.arange(size) + 0.5) / size for size in (60, 12)]
    y = np.append(stats.gamma.ppf(quantiles[0], 10) / 10, 1.35 * stats.gamma.ppf(quantiles[1], 1.5) / 1.5)
    data = pd.DataFrame({"g": np.repeat(["a", "b"], [60, 12]), "y": y})
    with pytest.warns(ost.OrderstatWarning, match=r"times as large for g = b as for the others.*variance='HC3'"):
        assert ost.fit_regression("y ~ g", data, family="gamma").test("a < b").pvalue < 0.05
    peer = smf.glm("y ~ g", data, family=sm.families.Gamma(sm.families.links.Log())).fit(cov_type="HC0")
    assert peer.tvalues.iloc[1] < 1.4


def test_errors_far_below_the_studies_own_are_warned_about():
    data = {"g": list("aaabbb"), "y": [0, 0.01, -0.01, 0.1, 0.11, 0.09], "v": [0.04] * 6}
    with pytest.warns(ost.OrderstatWarning, match=r"only 0\.05 times"):  # a residual SD of 0.01, against 0.2
        ost.fit_regression("y ~ g", data, sampling_variance="v")


def test_a_meta_regression_finds_the_higher_of_two_maxima():
    """The two precise studies agree, and the others do not."""
    y, variances = np.array([0, 0.001, 2, -2.5, 1.5, -1, 3]), np.array([1e-4, 1e-4, 0.2, 0.2, 0.2, 0.2, 0.2])

    def deviance(tau_squared):
        weights = 1 / (variances + tau_squared)
        return weights @ (y - np.average(y, weights=weights)) ** 2 - np.log(weights).sum() + np.log(weights.sum())

    best = optimize.minimize_scalar(deviance, bounds=(0.5, 9)).x
    assert deviance(best) < deviance(0) < deviance(1e-4)
    fit = ost.fit_regression("y ~ 1", {"y": y, "v": variances}, sampling_variance="v")
    assert fit.params.item() == pytest.approx(np.average(y, weights=1 / (variances + best)), abs=1e-5)


def test_one_unit_for_each_level_leaves_only_the_terms_within_units():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"dose": np.repeat([0, 1, 2, 3, 4], 8), "x": rng.normal(size=40), "y": rng.normal(size=40)})
    with pytest.warns(ost.OrderstatWarning, match="each of the 5 units of tank a mean of its own"):
        fit = ost.fit_regression("y ~ C(dose) + x + (1 | tank)", data.assign(tank=data.dose + 10))
    assert fit.to_dict()["model"]["components"][0]["sd"] is None
    assert re.search(r"tank +Intercept +5 +n/a +n/a", str(fit))
    with pytest.raises(ost.DataError, match="several units of tank"):
        fit.test("increasing(dose)")
    assert fit.test("x > 0").pvalue == pytest.approx(
        ost.fit_linear("y ~ C(dose) + x", data).test("x > 0").pvalue, rel=1e-4
    )


def test_nesting_that_is_written_the_wrong_way_round_is_named():
    rng = np.random.default_rng(0)
    data = {"site": np.arange(120) // 12, "sample": np.arange(120) // 4, "y": rng.normal(size=120)}
    with pytest.warns(ost.OrderstatWarning, match=r"write \(1 \| site / sample\)"):
        ost.fit_regression("y ~ 1 + (1 | sample / site)", data)
    assert not ost.fit_regression("y ~ 1 + (1 | site / sample)", data).cautions


@pytest.mark.parametrize(("least", "seed", "slope", "se"), [(-6, 97, 0.00721, 0.01436), (-3, 310, -0.02755, 0.07449)])
def test_studies_whose_likelihood_is_nearly_flat_at_no_variance_have_metafors_fit(least, seed, slope, se):
    rng = np.random.default_rng(seed)
    variances = np.exp(rng.uniform(least, 0, 48))
    data = {"v": variances, "x": rng.normal(size=48), "y": rng.normal(0, np.sqrt(variances))}
    fit = ost.fit_regression("y ~ x", data, sampling_variance="v")
    assert tuple(fit.estimate("x").iloc[0][["estimate", "se"]]) == pytest.approx((slope, se), abs=2e-5)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "ordinal"])
def test_an_outcome_that_each_unit_repeats_is_refused(family):
    person = np.arange(120) // 4
    data = {"id": person, "arm": person % 2, "y": 1 * (person % 5 < 2)}
    with pytest.raises(ost.DataError, match="never varies within a unit of id"):
        ost.fit_regression("y ~ arm + (1 | id)", data, family=family)


def test_a_mixed_model_names_the_group_that_is_separated():
    row = np.arange(120)
    data = {"id": row // 4, "g": np.array(list("abc"))[row % 3], "y": (row % 3 > 0) * (row % 5 < 2)}
    with pytest.raises(ost.ConvergenceError, match="predicted perfectly for g=a"):
        ost.fit_regression("y ~ g + (1 | id)", data, family="binomial")


def test_the_origin_of_the_clock_ties_no_times():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": rng.normal(size=60), "start": rng.uniform(0, 5, 60), "event": 1})
    data["stop"] = data.start + rng.exponential(10 * np.exp(-data.x))
    expected = sm.PHReg(data.stop, data[["x"]], entry=data.start).fit().params[0]
    since_1970 = data.assign(start=data.start + 1.7e9, stop=data.stop + 1.7e9)
    assert ost.fit_regression("Surv(start, stop, event) ~ x", since_1970).params["x"] == pytest.approx(expected)


def test_a_variance_that_laplaces_approximation_inflates_is_warned_about():
    """The true standard deviation is 4."""
    data, terms = beside_r.with_units(np.random.default_rng(73))
    with pytest.warns(ost.OrderstatWarning, match="standard deviation of 10.5 on the logit scale"):
        ost.fit_regression(f"binary ~ g + x{terms}", data, family="binomial")
