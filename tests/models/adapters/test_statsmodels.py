import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import linalg, stats
from statsmodels.base._penalized import PenalizedMixin
from statsmodels.base._penalties import L2
from statsmodels.discrete.conditional_models import ConditionalLogit
from statsmodels.discrete.truncated_model import HurdleCountModel
from statsmodels.miscmodels.ordinal_model import OrderedModel

import orderstat as ost
from tests.helpers import study

DATA = study(400, 3).assign(
    grade=lambda d: np.digitize(d.y, [0, 1]),
    time=lambda d: np.exp(-d.y),
    spread=lambda d: np.random.default_rng(0).poisson(np.exp(0.6 * d.y)),
    nested=lambda d: d.y + np.sin(d.site),
)
FAMILY = sm.families
# Each takes the terms of a formula. The first group has a likelihood.
WITH_LIKELIHOOD = {
    "OLS": lambda t: smf.ols(f"y ~ {t}", DATA).fit(),
    "WLS": lambda t: smf.wls(f"y ~ {t}", DATA, weights=DATA.w).fit(),
    "GLS": lambda t: smf.gls(f"y ~ {t}", DATA, sigma=linalg.toeplitz(0.3 ** np.arange(400))).fit(),
    "GLM with offset and weights": lambda t: smf.glm(
        f"count ~ {t}", DATA, family=FAMILY.Poisson(), offset=np.log(DATA.w), freq_weights=DATA.x + 1
    ).fit(),
    "GLM Gaussian": lambda t: smf.glm(f"y ~ {t}", DATA).fit(),
    "Logit": lambda t: smf.logit(f"binary ~ {t}", DATA).fit(disp=0),
    "Probit": lambda t: smf.probit(f"binary ~ {t}", DATA).fit(disp=0),
    "Poisson": lambda t: smf.poisson(f"count ~ {t}", DATA, exposure=DATA.w).fit(disp=0),
    "NegativeBinomial": lambda t: smf.negativebinomial(f"spread ~ {t}", DATA).fit(disp=0, maxiter=200),
    "OrderedModel": lambda t: OrderedModel.from_formula(f"grade ~ {t}", DATA, distr="logit").fit(method="bfgs", disp=0),
    "MixedLM ML": lambda t: smf.mixedlm(f"nested ~ {t}", DATA, groups="site").fit(reml=False),
    "PHReg": lambda t: smf.phreg(f"time ~ {t}", DATA, status=DATA.binary.to_numpy()).fit(),
}
WALD_ONLY = {
    "OLS HC3": lambda t: smf.ols(f"y ~ {t}", DATA).fit(cov_type="HC3"),
    "OLS HAC": lambda t: smf.ols(f"y ~ {t}", DATA).fit(cov_type="HAC", cov_kwds={"maxlags": 3}),
    "OLS cluster": lambda t: smf.ols(f"y ~ {t}", DATA).fit(
        cov_type="cluster", cov_kwds={"groups": DATA.site}, use_t=True
    ),
    "Logit HC0": lambda t: smf.logit(f"binary ~ {t}", DATA).fit(disp=0, cov_type="HC0"),
    "quasi-Poisson": lambda t: smf.glm(f"spread ~ {t}", DATA, family=FAMILY.Poisson()).fit(scale="X2"),
    "RLM": lambda t: smf.rlm(f"y ~ {t}", DATA).fit(),
    "GEE": lambda t: smf.gee(f"binary ~ {t}", "site", DATA, family=FAMILY.Binomial()).fit(),
    "MixedLM REML": lambda t: smf.mixedlm(f"nested ~ {t}", DATA, groups="site").fit(),
}
ALL = {**WITH_LIKELIHOOD, **WALD_ONLY}


@pytest.mark.filterwarnings("ignore:statistic='wald' takes the covariance as known")
@pytest.mark.parametrize("kind", ALL)
@pytest.mark.filterwarnings("ignore:The counts vary")
def test_equalities_reproduce_the_models_wald_test_and_an_inequality_halves_its_p_value(kind):
    results = ALL[kind]("g + z")
    fit, names = ost.from_statsmodels(results), list(getattr(results.params, "index", results.model.exog_names))
    statistic = "wald" if kind == "GEE" else "auto"  # whose default has the clusters' degrees of freedom
    rows = np.eye(len(names))[[names.index("g[T.b]"), names.index("g[T.c]")]]
    expected, found = results.wald_test(rows, scalar=True), fit.test("a = b = c", statistic=statistic)
    assert (found.statistic, found.pvalue) == pytest.approx((expected.statistic, expected.pvalue))
    single = fit.test("z > 0" if fit.params["z"] > 0 else "z < 0", statistic=statistic)
    assert single.pvalue == pytest.approx(np.asarray(results.pvalues)[names.index("z")] / 2, rel=1e-6, abs=0)


@pytest.mark.parametrize("kind", WITH_LIKELIHOOD)
@pytest.mark.filterwarnings("ignore:The counts vary")
def test_restricted_likelihood_matches_a_refit(kind):
    full, reduced = WITH_LIKELIHOOD[kind]("g + z"), WITH_LIKELIHOOD[kind]("z")
    fit = ost.from_statsmodels(full)
    result = fit.test("a = b = c", statistic="lr")
    assert result.statistic == pytest.approx(2 * (full.llf - reduced.llf), abs=1e-3)
    assert result.restricted.params["z"] == pytest.approx(ost.from_statsmodels(reduced).params["z"], abs=1e-3)
    assert fit.test("a = b = c", statistic="score").statistic == pytest.approx(result.statistic, rel=0.15)
    order = fit.test("a < c; b < a" if kind != "PHReg" else "a > c; b > a", statistic="lr")
    assert order.type_a.statistic + order.type_b.statistic == pytest.approx(result.statistic, abs=1e-3)


@pytest.mark.parametrize("kind", WALD_ONLY)
def test_without_a_likelihood_the_error_says_so(kind):
    with pytest.raises(ost.DataError, match=r"needs a likelihood, but .* Use the default"):
        ost.from_statsmodels(WALD_ONLY[kind]("z")).test("z > 0", statistic="lr")


def test_the_score_statistic_is_statsmodels_own():
    full, reduced = (smf.glm(f"count ~ {terms}", DATA, family=FAMILY.Poisson()).fit() for terms in ("z + v", "z"))
    expected = reduced.score_test(exog_extra=DATA[["v"]].to_numpy())[0]
    assert ost.from_statsmodels(full).test("v = 0", statistic="score").statistic == pytest.approx(
        np.ravel(expected)[0], rel=1e-5
    )


def test_a_gamma_model_re_estimates_its_dispersion():
    fit = ost.from_statsmodels(smf.glm("time ~ g + z", DATA, family=FAMILY.Gamma(FAMILY.links.Log())).fit())
    assert fit.test("b = c", statistic="lr").pvalue == pytest.approx(fit.test("b = c").pvalue, abs=0.1)


def test_multinomial_parameters_are_aligned_by_name():
    results, reduced = (
        smf.mnlogit(f"grade ~ {terms}", DATA.assign(grade=DATA.grade * 5)).fit(disp=0) for terms in ("z + v", "z")
    )
    fit = ost.from_statsmodels(results)
    np.testing.assert_allclose(
        fit.estimate("v[5]", "v[10]")[["estimate", "se"]].T, [results.params.loc["v"], results.bse.loc["v"]]
    )
    assert fit.test("v[5] = v[10] = 0").statistic == pytest.approx(
        results.wald_test(np.eye(6)[[2, 5]], scalar=True).statistic
    )
    assert fit.test("z[10] > 0").pvalue == pytest.approx(results.pvalues.loc["z", 1] / 2, rel=1e-6, abs=0)
    assert fit.test("v[5] = v[10] = 0", statistic="lr").statistic == pytest.approx(
        2 * (results.llf - reduced.llf), abs=1e-5
    )


def test_plain_arrays_and_dropped_rows():
    y = DATA.y.mask(DATA.index < 9).to_numpy()
    results = sm.OLS(y, sm.add_constant(DATA[["z"]].to_numpy()), missing="drop").fit()
    fit = ost.from_statsmodels(results)
    assert (fit.nobs, fit.names, fit.test("x1 = 0").statistic) == (391, ("const", "x1"), pytest.approx(results.fvalue))


@pytest.mark.parametrize("fit_model", [smf.ols, smf.glm])
def test_coefficients_that_statsmodels_only_pretends_to_estimate_are_refused(fit_model):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = ost.from_statsmodels(fit_model("y ~ z + twice", DATA.assign(twice=2 * DATA.z)).fit())
    assert fit.test("z + 2*twice > 0").verdict == "established"
    with pytest.raises(ost.DataError, match="linear function of z"):
        fit.test("z > 0")


def test_unfinished_and_unfitted_models():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        early = smf.logit("binary ~ z", DATA).fit(method="nm", maxiter=3, disp=0)
    with pytest.warns(ost.OrderstatWarning, match="did not converge"):
        fit = ost.from_statsmodels(early)
    with pytest.raises(ost.DataError, match="not at its maximum"):
        fit.test("z > 0", statistic="lr")
    with pytest.raises(ost.DataError, match=r"fit\(\)"):
        ost.from_statsmodels(smf.ols("y ~ z", DATA))


TABLE = pd.DataFrame({"g": list("abc"), "yes": [64, 57, 56], "n": 200}).assign(no=lambda t: t.n - t.yes)


@pytest.mark.filterwarnings("ignore:Perfect separation", "ignore:divide by zero")
def test_a_binomial_table_counts_its_trials():
    trials = pd.DataFrame(
        {"g": np.repeat(list("abc"), 200), "y": np.ravel([np.arange(200) < k for k in TABLE.yes]) * 1}
    )
    shared = FAMILY.Binomial()
    fits = [
        smf.glm("y ~ g", trials, family=FAMILY.Binomial()).fit(),
        smf.glm("yes + no ~ g", TABLE, family=shared).fit(),
        smf.glm("I(yes / n) ~ g", TABLE, family=FAMILY.Binomial(), var_weights=TABLE.n).fit(),
    ]
    smf.glm("yes + no ~ g", TABLE.assign(no=9), family=shared)  # overwrites the family's trials
    found = [
        (
            fit.nobs,
            fit.compare("a = b = c", criterion="bf").table.value.iloc[0],
            fit.test("a = c", statistic="lr").pvalue,
        )
        for fit in map(ost.from_statsmodels, fits)
    ]
    assert found[0][0] == 600
    np.testing.assert_allclose(found[1:], [found[0]] * 2, rtol=1e-5)


@pytest.mark.parametrize("kind", WITH_LIKELIHOOD)
@pytest.mark.filterwarnings("ignore:The counts vary")
def test_a_fit_outlives_its_statsmodels_model_and_pickles(kind):
    results = WITH_LIKELIHOOD[kind]("g + z")
    fit = ost.from_statsmodels(results)
    before = fit.test("a = b", statistic="lr").statistic
    results.model.endog = results.model.exog = None  # as remove_data() does, where statsmodels has it working
    assert fit.test("a = b", statistic="lr").statistic == before
    assert pickle.loads(pickle.dumps(fit)).test("a = b", statistic="lr").statistic == pytest.approx(before)


def test_a_later_fit_of_the_same_model_changes_nothing():
    cox = smf.phreg("time ~ z", DATA, status=DATA.binary.to_numpy())
    mixed, gaussian = smf.mixedlm("nested ~ z", DATA, groups="site"), smf.glm("y ~ z", DATA)
    without = [cox.fit(groups=DATA.site.to_numpy()), mixed.fit(reml=True), gaussian.fit(scale=2.0)]
    with_likelihood = [cox.fit(), mixed.fit(reml=False), gaussian.fit()]
    expected = [ost.from_statsmodels(each).test("z = 0.5", statistic="lr").statistic for each in with_likelihood]
    for results in without:
        with pytest.raises(ost.DataError, match="needs a likelihood"):
            ost.from_statsmodels(results).test("z > 0", statistic="lr")
    cox.fit(groups=DATA.site.to_numpy()), mixed.fit(reml=True), gaussian.fit(scale=2.0)
    assert [
        ost.from_statsmodels(each).test("z = 0.5", statistic="lr").statistic for each in with_likelihood
    ] == expected


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_a_mixed_model_with_a_variance_of_zero_is_the_plain_regression():
    data = DATA.assign(flat=DATA.y - DATA.groupby("site").y.transform("mean"))
    results = smf.mixedlm("flat ~ g", data, groups="site").fit(reml=False, method="powell")
    fit, plain = ost.from_statsmodels(results), ost.fit_linear("flat ~ g", data, estimator="ml")
    assert results.cov_re.iloc[0, 0] < 1e-6
    for statistic in ("auto", "lr"):
        found, expected = (each.test("a < b < c", statistic=statistic) for each in (fit, plain))
        assert found.statistic == pytest.approx(expected.statistic, rel=0.02 if statistic == "auto" else 1e-6)
        np.testing.assert_allclose(found.restricted.params, expected.restricted.params, atol=1e-5)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("random", [{"re_formula": "1 + z"}, {"re_formula": "1", "vc_formula": {"k": "0 + C(k)"}}])
def test_mixed_likelihood_ratios_match_a_refit_with_slopes_and_components(random):
    data = DATA.assign(y=DATA.nested + np.cos(3 * DATA.site) * (DATA.z + (DATA.k == "m")))
    full, reduced = (smf.mixedlm(f"y ~ {t}", data, groups="site", **random).fit(reml=False) for t in ("g + z", "z"))
    found = ost.from_statsmodels(full).test("a = b = c", statistic="lr").statistic
    assert found == pytest.approx(2 * (full.llf - reduced.llf), abs=1e-3)


def test_autoregressive_errors_with_a_factor_have_a_bayes_factor():
    results = sm.GLSAR.from_formula("y ~ g + z", DATA, rho=1).iterative_fit(20)
    fit = ost.from_statsmodels(results)
    plain = ost.from_estimates(results.params, results.cov_params(), nobs=399)
    found, expected = (each.compare("g[T.b] = 0", criterion="bf").table.value.iloc[0] for each in (fit, plain))
    assert found == pytest.approx(expected, rel=0.05)


def test_a_hurdle_model_has_its_wald_tests():
    results = HurdleCountModel.from_formula("count ~ z", DATA).fit(disp=0)
    fit = ost.from_statsmodels(results)
    assert fit.test("zm_x1 = 0").pvalue == pytest.approx(results.pvalues["zm_x1"], rel=1e-6)
    reduced = HurdleCountModel.from_formula("count ~ 1", DATA).fit(disp=0)
    try:
        results.model.score(results.params)
    except NotImplementedError:  # older statsmodels has no derivatives for it
        with pytest.raises(ost.DataError, match="does not give this model's derivatives"):
            fit.test("x1 = zm_x1 = 0", statistic="lr")
    else:
        assert fit.test("x1 = zm_x1 = 0", statistic="lr").statistic == pytest.approx(2 * (results.llf - reduced.llf))


def test_imputed_results_have_their_wald_tests_and_a_caution():
    data = DATA[["y", "z", "v"]].assign(z=DATA.z.mask(DATA.index % 5 == 0))
    chained = sm.MICE("y ~ z + v", sm.OLS, sm.MICEData(data)).fit(1, 3)
    joint = sm.MI(sm.BayesGaussMI(data), sm.OLS, lambda d: (d.y, d[["z", "v"]]), burn=2, nrep=3, skip=0).fit()
    for results in (chained, joint):
        with pytest.warns(ost.OrderstatWarning, match="imputations"):
            fit = ost.from_statsmodels(results)
        assert fit.test("v = 0").pvalue == pytest.approx(np.asarray(results.pvalues)[-1])


def nine_groups():
    rng = np.random.default_rng(3)
    y = rng.normal(size=(9, 8)) + rng.normal(size=(9, 1))
    return pd.DataFrame({"y": y.ravel(), "g": np.repeat(list("abc"), 24), "site": np.repeat(np.arange(9), 8)})


def test_a_balanced_mixed_model_gives_the_analysis_of_its_group_means():
    data = nine_groups()
    model = smf.mixedlm("y ~ g", data, groups="site")
    found = ost.from_statsmodels(model.fit()).test("a < b < c")
    expected = ost.fit_linear("y ~ g", data.groupby(["site", "g"], as_index=False).mean()).test("a < b < c")
    assert (found.type_b.df, found.type_b.pvalue, found.type_c.pvalue) == pytest.approx(
        (6, expected.type_b.pvalue, expected.type_c.pvalue), rel=1e-3
    )
    with pytest.warns(ost.OrderstatWarning, match="reml=True"):
        ost.from_statsmodels(model.fit(reml=False))


@pytest.mark.filterwarnings("ignore:With 11 groups", "ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize(
    ("random", "reml", "expected"),
    [  # R: coef(summary(lmerTest::lmer(y ~ g + z + (random | site), REML = reml)))[, "df"]
        ("1", True, [19.8816, 80.3611, 78.0296]),
        ("1", False, [22.6866, 83.7112, 81.1314]),
        ("1 + z", True, [18.2437, 78.0811, 11.1033]),
        ("1 + z", False, [20.7206, 80.9233, 12.3227]),
    ],
)
def test_an_unbalanced_mixed_model_has_satterthwaites_degrees_of_freedom(random, reml, expected):
    data = study(90).assign(site=lambda d: d.site % 11)
    data["y"] += np.sin(data.site) + 0.8 * np.cos(3 * data.site) * data.z
    model = smf.mixedlm("y ~ g + z", data, groups="site", re_formula=random)
    fit = ost.from_statsmodels(model.fit(reml=reml, method="nm", maxiter=2000))
    assert [step.df for step in fit.test("Intercept > 0; b > a; z > 0").steps] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "fit_model",
    [
        lambda d: smf.gee("y ~ g", "site", d).fit(),
        lambda d: smf.ols("y ~ g", d).fit(cov_type="cluster", cov_kwds={"groups": d.site}),
        lambda d: smf.phreg("np.exp(y) ~ g", d).fit(groups=d.site.to_numpy()),
    ],
)
def test_few_clusters_give_degrees_of_freedom_and_a_warning(fit_model):
    with pytest.warns(ost.OrderstatWarning, match="clusters"):
        fit = ost.from_statsmodels(fit_model(nine_groups()))
    assert fit.test("a < b").type_a.df == 8
    assert "1 cluster(s)" in fit.compare("a < b", criterion="bf").notes[0]


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize(
    "fit_model",
    [
        lambda f, d: smf.glm(f, d, family=FAMILY.Binomial()).fit(),
        lambda f, d: smf.logit(f, d).fit(disp=0),
        lambda f, d: smf.probit(f, d).fit(disp=0, method="bfgs"),
    ],
)
def test_separation_is_tested_by_the_likelihood_ratio(fit_model):
    counts = np.array([[0, 30], [14, 16], [16, 14]])
    data = pd.DataFrame({"g": np.repeat(list("abc"), 30), "y": np.ravel(np.arange(30) < counts[:, :1]) * 1})
    with pytest.warns(ost.OrderstatWarning, match="separation"):
        fit = ost.from_statsmodels(fit_model("y ~ g", data))
    result = fit.test("a < b < c")
    whole, first, second = (
        stats.chi2_contingency(part, correction=False, lambda_=0).statistic for part in (counts, counts[:2], counts[1:])
    )
    assert (result.statistic_name, result.verdict) == ("lr", "supported")
    assert [result.statistic, result.classical.statistic] == pytest.approx([whole] * 2, rel=1e-5)
    assert [step.statistic**2 for step in result.steps] == pytest.approx([first, second], rel=1e-4)
    assert fit.compare(["a < b < c", "a = b = c"], criterion="goric").best == "H1"
    for use in (
        lambda: fit.estimate("b - a"),
        lambda: fit.compare("a < b"),
        lambda: fit.test("a < b", statistic="wald"),
    ):
        with pytest.warns(ost.OrderstatWarning, match="separation"):
            use()


def test_steep_but_finite_estimates_are_no_separation():
    data = DATA.assign(hit=(3 * DATA.z + np.random.default_rng(0).logistic(size=400) / 3 > 0) * 1)
    assert ost.from_statsmodels(smf.logit("hit ~ z", data).fit(disp=0)).test("z > 0").statistic_name == "wald"


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_separation_is_found_in_models_with_further_parameters_and_robust_errors():
    data = pd.DataFrame(
        {"g": np.repeat(list("abc"), 20), "n": np.r_[np.zeros(20), np.tile([0, 1], 20)] * np.tile([1, 2, 3, 8, 4], 12)}
    )
    full, flat = (smf.negativebinomial(f, data).fit(disp=0, maxiter=200) for f in ("n ~ g", "n ~ 1"))
    with pytest.warns(ost.OrderstatWarning, match="separation"):
        fit = ost.from_statsmodels(full)
    assert fit.test("a = b = c").statistic == pytest.approx(2 * (full.llf - flat.llf), abs=0.01)
    others = (
        smf.mnlogit("np.minimum(n, 2) ~ g", data).fit(disp=0, method="bfgs", maxiter=500),
        smf.glm("I(1 * (n > 0)) ~ g", data, family=FAMILY.Binomial()).fit(cov_type="HC0"),
    )
    for results in others:
        with pytest.warns(ost.OrderstatWarning, match="separation"):
            ost.from_statsmodels(results)


def test_coefficients_that_a_penalty_dropped_are_refused():
    for results in (
        smf.ols("y ~ z + v + w", DATA).fit_regularized(alpha=0.1, refit=True),
        smf.ols("y ~ z + v + w", DATA).fit_regularized(alpha=0.1),
        smf.logit("binary ~ z + v + w", DATA).fit_regularized(alpha=10, disp=0),
        sm.MixedLM(DATA.nested.to_numpy(), sm.add_constant(DATA.z.to_numpy()), DATA.site).fit_regularized(alpha=1.0),
    ):
        with pytest.raises(ost.DataError, match="fit_regularized"):
            ost.from_statsmodels(results)


def test_a_penalty_that_only_shrinks_warns():
    class PenalisedLogit(PenalizedMixin, sm.Logit):
        pass

    for results in (
        smf.logit("binary ~ z", DATA).fit_regularized(alpha=0.1, disp=0),
        smf.gee("y ~ z", "site", DATA).fit_regularized(0.01),
        PenalisedLogit(DATA.binary, DATA[["z", "v"]], penal=L2(), pen_weight=5).fit(disp=0),
    ):
        with pytest.warns(ost.OrderstatWarning, match="penalised"):
            ost.from_statsmodels(results)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_an_early_stop_that_statsmodels_calls_converged_warns(cov_type):
    model = smf.logit("binary ~ I(20000 * z) + v", DATA)
    early = model.fit(disp=0, method="nm", maxiter=999, cov_type=cov_type)
    assert early.mle_retvals["converged"]
    with pytest.warns(ost.OrderstatWarning, match="errors short of") as caught:
        ost.from_statsmodels(early)
    reported = float(str(caught[0].message).split()[3])
    assert reported == pytest.approx(np.sqrt(2 * (model.fit(disp=0).llf - early.llf)), rel=0.05)


def test_crossed_random_effects_count_their_levels():
    rng = np.random.default_rng(0)
    person, item = np.divmod(np.arange(96), 12)
    y = rng.normal(size=96) + rng.normal(size=8)[person] + rng.normal(size=12)[item]
    data = pd.DataFrame({"y": y, "x": rng.normal(size=96), "person": person, "item": item, "one": 1})
    components = {"p": "0 + C(person)", "i": "0 + C(item)"}
    results = smf.mixedlm("y ~ x", data, groups="one", re_formula="0", vc_formula=components).fit()
    weight = ost.from_statsmodels(results).compare("x = 0", criterion="bf").table.weight.iloc[0]
    savage_dickey = np.sqrt(8) * np.exp(-(results.tvalues["x"] ** 2) / 2)
    assert weight / (1 - weight) == pytest.approx(savage_dickey)


def test_ordinal_gee_counts_each_row_once():
    assert ost.from_statsmodels(smf.ordinal_gee("grade ~ 0 + z", "site", DATA).fit()).nobs == 400


PANEL = DATA.assign(site=np.arange(400) // 10, period=np.arange(400) % 10, treated=(np.arange(400) >= 10) * 1.0)


def test_one_control_cluster_warns_without_an_intercept_and_in_the_second_way_of_clustering():
    two_way = {"groups": np.column_stack([np.arange(400) % 35, PANEL.site])}
    for results in (
        smf.phreg("time ~ treated", PANEL).fit(groups=PANEL.site.to_numpy()),
        smf.ols("y ~ 0 + I(site < 2)", PANEL).fit(cov_type="cluster", cov_kwds=two_way),
    ):
        with pytest.warns(ost.OrderstatWarning, match="only [12] equal clusters"):
            ost.from_statsmodels(results)


@pytest.mark.filterwarnings("ignore:The error of")
def test_an_indefinite_two_way_covariance_is_repaired_as_in_r():
    groups = {"groups": PANEL[["site", "period"]].to_numpy()}
    with pytest.warns(ost.OrderstatWarning, match="negative eigenvalues"):
        fit = ost.from_statsmodels(smf.ols("y ~ z + C(period)", PANEL).fit(cov_type="cluster", cov_kwds=groups))
    # R: sqrt(diag(sandwich::vcovCL(lm(y ~ z + factor(period)), cluster = ~ site + period, fix = TRUE)))
    np.testing.assert_allclose(fit.estimate("Intercept", "z").se, [0.063963045, 0.045149213], rtol=1e-6)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_separation_is_found_behind_clustered_cox_errors_and_in_conditional_models():
    event = PANEL.binary * (PANEL.g != "a")
    for results in (
        smf.phreg("time ~ g + z", PANEL, status=event.to_numpy()).fit(groups=PANEL.site.to_numpy()),
        ConditionalLogit(event, pd.DataFrame({"a": (PANEL.g == "a") * 1.0}), groups=PANEL.site).fit(disp=0),
    ):
        with pytest.warns(ost.OrderstatWarning, match="separation"):
            ost.from_statsmodels(results)


@pytest.mark.parametrize(("kind", "key"), [("hac-groupsum", "time"), ("hac-panel", "time"), ("hac-panel", "groups")])
def test_kernel_errors_from_a_short_panel_warn(kind, key):
    def fitted(data):
        return smf.ols("y ~ z", data).fit(cov_type=kind, cov_kwds={key: data[key].to_numpy(), "maxlags": 3})

    long = DATA.assign(groups=np.arange(400) // 100, time=np.arange(400) % 100)
    ost.from_statsmodels(fitted(long))
    with pytest.warns(ost.OrderstatWarning, match="only . equal (periods|independent)"):
        ost.from_statsmodels(fitted(long[long.time < 4]))


def test_robust_errors_with_one_treated_row_warn():
    with pytest.warns(ost.OrderstatWarning, match="only 1 equally weighted rows"):
        ost.from_statsmodels(smf.ols("y ~ one", DATA.assign(one=np.eye(400)[0])).fit(cov_type="HC1"))


@pytest.mark.filterwarnings("ignore:Maximum number of iterations")
@pytest.mark.parametrize(("kind", "limit"), [(smf.quantreg, {"max_iter": 1}), (smf.rlm, {"maxiter": 2})])
def test_unfinished_robust_and_quantile_regressions_warn(kind, limit):
    ost.from_statsmodels(kind("time ~ z", DATA).fit())
    with pytest.warns(ost.OrderstatWarning, match="short of the solution"):
        ost.from_statsmodels(kind("time ~ z", DATA).fit(**limit))


@pytest.mark.parametrize("typo", ["p00", "P00 "])
@pytest.mark.parametrize("kind", [smf.mixedlm, smf.gee])
def test_groups_that_differ_only_by_case_or_spaces_warn(kind, typo):
    data = DATA.assign(person=[typo, *(f"P{site:02}" for site in DATA.site[1:])])
    results = kind("nested ~ z", data=data, groups="person").fit()
    with pytest.warns(ost.OrderstatWarning, match=f"IDs.*'{typo}'"):
        ost.from_statsmodels(results)
