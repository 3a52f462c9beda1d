"""Covariates that enter additively."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import orderstat as ost
from tests.validation.adjusted import ADJUST, trial

FORMULA = f"y ~ C(arm) + {' + '.join(ADJUST)}"
FAMILIES = {"binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}


def simulated(family="binomial", seed=0):
    return trial(np.random.default_rng(seed), family, shares=(1, 1, 1), n=240, effect=0.3)


def fitted(data, adjust=ADJUST, **options):
    return ost.fit_effects(data, outcome="y", treatment="arm", adjust=adjust, **options)


def without_events(data):
    return data.assign(y=data.y * (data.site != "b"))


def standardised(data, family, is_certain):
    """The effect of arm 2, its error by the delta method plus that of the average, and each row's own effect."""
    model = smf.glm(FORMULA, data[~is_certain], family=FAMILIES[family]).fit(tol=1e-12)
    x = np.array([model.model.exog] * 2)
    columns = [model.model.exog_names.index(f"C(arm)[T.{arm}]") for arm in (1, 2)]
    x[:, :, columns] = np.array([[[0, 0]], [[0, 1]]])
    means = model.family.link.inverse(x @ model.params.to_numpy())
    gradient = np.diff((model.family.variance(means)[..., None] * x).sum(axis=1), axis=0)[0] / len(data)
    effects = np.zeros(len(data))
    effects[~is_certain] = means[1] - means[0]
    variance = gradient @ model.cov_params().to_numpy() @ gradient + effects.var() / len(data)
    return effects.mean(), np.sqrt(variance), effects


@pytest.mark.parametrize("errors", ["nonrobust", "HC3"])
def test_a_continuous_outcome_gets_the_analysis_of_covariance(errors):
    data = simulated("gaussian")
    theirs = smf.ols(FORMULA, data).fit(cov_type=errors, use_t=True)
    ours = fitted(data, variance="pooled" if errors == "nonrobust" else errors).estimate("AE20").iloc[0]
    name = "C(arm)[T.2]"
    assert [ours.estimate, ours.se, ours.pvalue] == pytest.approx(
        [theirs.params[name], theirs.bse[name], theirs.pvalues[name]], rel=1e-8
    )


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("has_certain_sites", [False, True])
def test_effects_are_standardised_over_the_rows(family, has_certain_sites):
    data = simulated(family)
    if has_certain_sites:
        data.loc[data.site == "a", "y"] = 0
        data.loc[(data.site == "c") & (family == "binomial"), "y"] = 1
    estimate, se, by_row = standardised(data, family, data.groupby("site").y.transform("nunique") == 1)
    fit = fitted(data, family=family, variance="pooled")
    ours = fit.estimate("AE20").iloc[0]
    assert [ours.estimate, ours.se] == pytest.approx([estimate, se], rel=1e-6)
    assert fit.predict_effects(data).AE20.to_numpy() == pytest.approx(by_row, abs=1e-6)
    assert ("does not vary within site=a" in fit.test("AE20 > 0").apa()) == has_certain_sites


def test_rows_with_a_certain_outcome_do_not_shrink_the_dispersion():
    data = simulated("poisson").assign(y=lambda table: table.y * 3 * (table.site != "a"))
    others = data[data.site != "a"]
    options = {"family": "poisson", "variance": "quasi"}
    assert fitted(data, **options).df == fitted(others, **options).df == len(others) - 14


def test_numbered_and_nested_factors_give_the_same_effects():
    data = simulated().assign(number=lambda table: table.site.map(ord), region=lambda table: table.site < "d")
    data["region"] = data.region.map({True: "north", False: "south"})
    expected = fitted(data, ["site"], family="binomial").effects
    for adjust in (["C(number)"], ["region", "site"], ["site", "region"]):
        pd.testing.assert_frame_equal(fitted(data, adjust, family="binomial").effects, expected, rtol=1e-6)
    assert "number (one slope)" in fitted(data, ["number"], family="binomial").details()


def test_adjust_goes_with_covariates_that_interact():
    data = simulated("gaussian")
    theirs = smf.ols("y ~ C(arm) * sex * age + site", data).fit()
    fit = fitted(data, ["site"], categorical=["sex"], continuous=["age"])
    effects = theirs.predict(data.assign(arm=2)) - theirs.predict(data.assign(arm=0))
    assert fit.df == theirs.df_resid
    assert fit.estimate("AE20[sex=a]").estimate.item() == pytest.approx(effects[data.sex == "a"].mean())


def test_a_missing_category_drops_its_row():
    data = simulated("gaussian")
    fit = fitted(data.assign(site=data.site.mask(data.index < 3)))
    pd.testing.assert_frame_equal(fit.effects, fitted(data[3:]).effects)


def test_null_simulation_agrees_with_the_score_test():
    fit = fitted(simulated(seed=1), family="binomial")
    result = fit.test("AE20 > 0", method="null-simulation", draws=999, rng=1)
    assert 0.01 < result.pvalue == pytest.approx(fit.test("AE20 > 0").pvalue, abs=3 * result.type_a.mc_error)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda data: fitted(data, [], categorical=ADJUST[:-1], interactions=[], family="binomial"), "to adjust"),
        (lambda data: fitted(data, [], categorical=ADJUST[:-1]).test("AE20 > 0"), "to adjust"),
        (lambda data: fitted(data.assign(site=data.arm.astype(str))), "Leave site out of adjust"),
        (lambda data: fitted(data).test("AE20[site=a] > 0"), "move it to categorical"),
        (lambda data: fitted(data, ["site"], categorical=["site"]), "both as categorical and as adjust"),
        (lambda data: fitted(data, ["C(arm)"]), "both as treatment and as adjust"),
        (lambda data: fitted(data, ["y"]), "both as outcome and as adjust"),
        (lambda data: fitted(data, family="binomial", cluster="site"), "site=a lie in a single cluster"),
        (lambda data: ost.pool([fitted(each, family="binomial") for each in (data, without_events(data))]), "Merge"),
        (lambda data: fitted(data, ["sitte"]), "Did you mean 'site'"),
        (lambda data: fitted(data, covariate_means={"age": 60}), "cannot be combined with adjust"),
        (lambda data: ost.Population.from_fit(fitted(data)), "RegressionPopulation"),
    ],
)
def test_what_cannot_be_done_names_the_fix(action, message):
    with pytest.raises(ost.OrderstatError, match=message), warnings.catch_warnings(action="ignore"):
        action(simulated())


def test_a_coefficient_for_every_few_binary_outcomes_gets_a_caution():
    pairs = pd.DataFrame(
        {"arm": [0, 1] * 40, "site": np.arange(80) // 2, "y": [0, 1] * 14 + [1, 0] * 8 + [0, 0, 1, 1] * 9}
    )
    with pytest.warns(ost.OrderstatWarning, match="2.1 rows for each of the 39"):
        fitted(pairs, ["C(site)"], family="binomial")


def test_a_true_or_false_stratum_without_events_is_a_category():
    data = simulated().assign(first=lambda table: table.site == "a", y=lambda table: table.y * (table.site != "a"))
    expected = fitted(data, ["C(first)"], family="binomial").effects
    pd.testing.assert_frame_equal(fitted(data, ["first"], family="binomial").effects, expected)


def test_draws_that_lose_a_category_name_the_option_that_keeps_it():
    data = simulated("gaussian")
    data.loc[0, "site"] = "alone"
    with pytest.warns(ost.OrderstatWarning) as caught:
        fitted(data).test("AE20 > 0", errors="wild", draws=99, rng=1)
    assert any("group_weights='fixed'" in str(each.message) for each in caught)
    assert fitted(data, group_weights="fixed").test("AE20 > 0", errors="wild", draws=99, rng=1).replaced == 0
