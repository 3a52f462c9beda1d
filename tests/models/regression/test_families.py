import json
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from click.testing import CliRunner
from scipy import optimize, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import orderstat as ost
from orderstat.cli import main
from orderstat.estimation.checks.proportionality import odds_pvalue
from orderstat.estimation.responses import Survival
from orderstat.estimation.responses.base import OutcomeColumn
from tests.helpers import study, within

ORDER = "a < b < c"


@pytest.fixture(scope="module")
def rows():
    data = study(300, seed=1, effects=(0, 0.4, 0.6))
    rng = np.random.default_rng(5)
    mean = np.exp(0.3 * data.x + 0.2 * data.z)
    return data.assign(
        visits=rng.negative_binomial(2, 2 / (2 + 3 * mean * data.w)),
        cost=rng.gamma(3, mean),
        grade=np.digitize(np.log(mean) + rng.logistic(size=300), [-1, 0, 1.5]),
        weeks=np.ceil(rng.exponential(20 / mean)),
        died=rng.binomial(1, 0.8, 300),
    )


def assert_same_coefficients(fit, params, errors, rtol=1e-5):
    np.testing.assert_allclose(fit.params, np.asarray(params)[: len(fit.params)], rtol=rtol, atol=1e-7)
    np.testing.assert_allclose(np.sqrt(np.diag(fit.cov)), np.asarray(errors)[: len(fit.params)], rtol=rtol)


def test_a_plain_formula_is_a_linear_regression(rows):
    assert (
        ost.fit_regression("y ~ g + z", rows, cluster="site").to_dict()
        == ost.fit_linear("y ~ g + z", rows, cluster="site").to_dict()
    )


@pytest.mark.parametrize(
    ("outcome", "options", "family"),
    [
        ("binary", {"family": "binomial"}, sm.families.Binomial()),
        ("binary", {"family": "binomial", "link": "probit"}, sm.families.Binomial(sm.families.links.Probit())),
        ("count", {"family": "poisson", "variance": "pooled"}, sm.families.Poisson()),
        ("cost", {"family": "gamma"}, sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_generalized_models_match_statsmodels(rows, outcome, options, family):
    fit = pickle.loads(pickle.dumps(ost.fit_regression(f"{outcome} ~ g + z + offset(log(w) / 9)", rows, **options)))
    full, null = (
        smf.glm(f"{outcome} ~ {terms}", rows, family=family, offset=np.log(rows.w) / 9).fit(tol=1e-12)
        for terms in ("g + z", "z")
    )
    assert_same_coefficients(fit, full.params, full.bse)
    if outcome == "cost":
        assert fit.test("a = b = c").classical.df == 296
    else:
        assert fit.test("a = b = c", statistic="lr").statistic == pytest.approx(null.deviance - full.deviance, rel=1e-6)
        assert fit.compare(["a = b = c"], criterion="goric").table.loglik.iloc[0] == pytest.approx(null.llf)


def test_a_negative_binomial_model_has_the_errors_of_an_estimated_dispersion(rows):
    fit = ost.fit_regression("visits ~ g + z + offset(log(w))", rows, family="negative-binomial")
    peer = smf.negativebinomial("visits ~ g + z", rows, exposure=rows.w).fit(method="newton", maxiter=99, disp=0)
    assert_same_coefficients(fit, peer.params, peer.bse * np.sqrt(300 / 296))
    assert fit.test(ORDER).type_a.df == 296
    tight = ost.fit_regression("binary ~ g", rows, family="negative-binomial")
    assert "so this is that model" in " ".join(repr(tight).split())


def test_an_ordinal_model_takes_labels_in_their_order(rows):
    peer = OrderedModel.from_formula("grade ~ g + z", rows, distr="logit").fit(method="newton", disp=0)
    words = pd.Categorical.from_codes(rows.grade, ["never", "seldom", "often", "always"])
    for formula, data in (("grade ~ g + z", rows), ("grade ~ g + z", rows.assign(grade=words))):
        assert_same_coefficients(ost.fit_regression(formula, data, family="ordinal"), peer.params, peer.bse, 1e-4)
    assert "odds of a higher grade" in ost.fit_regression("grade ~ 0 + g", rows, family="ordinal").test(ORDER).apa()


def test_a_cox_model_has_efrons_ties_and_strata(rows):
    fit = ost.fit_regression("Surv(weeks, died) ~ g + z + strata(k)", rows)
    peer = smf.phreg("weeks ~ g + z", rows, status=rows.died, strata=rows.k, ties="efron").fit()
    assert_same_coefficients(fit, peer.params, peer.bse)


def test_a_rows_score_residual_is_the_scores_slope_by_its_weight():
    rng = np.random.default_rng(0)
    x, time, events = rng.normal(size=(12, 1)), rng.integers(4, size=12) * 1.0, np.arange(12) % 4 > 0
    risk = np.exp(0.3 * x[:, 0])

    def score(w):
        total = 0
        for when in np.unique(time[events]):
            tied = events & (time == when)
            for gone in np.arange(tied.sum()) / tied.sum():
                share = w * risk * ((time >= when) - gone * tied)
                total += w[tied] @ x[tied, 0] / tied.sum() - w[tied].mean() * (share @ x[:, 0]) / share.sum()
        return total

    slopes = [(score(1 + step) - score(1 - step)) / 2e-6 for step in 1e-6 * np.eye(12)]
    response = Survival.of([OutcomeColumn("time", time), OutcomeColumn("event", events * 1.0)], "log")
    np.testing.assert_allclose(response.row_scores(x, np.log(risk)[None], None, None)[0, :, 0], slopes, atol=1e-7)


def test_sandwiches_match_statsmodels(rows):
    peer = smf.glm("binary ~ g + z", rows, family=sm.families.Binomial())
    robust = peer.fit(cov_type="HC0")
    assert_same_coefficients(
        ost.fit_regression("binary ~ g + z", rows, family="binomial", variance="HC0"), robust.params, robust.bse
    )
    ours = ost.fit_regression("binary ~ g", rows, family="binomial", cluster="site").test("b > a")
    theirs = ost.fit_effects(rows, outcome="binary", treatment="g", family="binomial", cluster="site")
    theirs = theirs.test("Fitted[g=b] > Fitted[g=a]")
    assert (ours.pvalue, ours.type_c.df) == pytest.approx((theirs.pvalue, theirs.type_c.df))
    fit = ost.fit_regression("visits ~ g", rows, family="negative-binomial", cluster="site", variance="HC0")
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": rows.site, "use_correction": False}}
    peer = smf.negativebinomial("visits ~ g", rows).fit(method="newton", disp=0, **clustered)
    assert_same_coefficients(fit, peer.params, peer.bse * np.sqrt(30 / 29), 1e-4)
    assert fit.test("b > a").type_c.df == 29


def test_a_binomial_table_is_its_rows_unless_it_varies_too_much(rows):
    table = rows.groupby("g", as_index=False).agg(yes=("binary", "sum"), n=("binary", "size"))
    fit = ost.fit_regression("cbind(yes, n - yes) ~ g", table, family="binomial")
    of_rows = ost.fit_regression("binary ~ g", rows, family="binomial")
    assert (fit.nobs, fit.test(ORDER).pvalue) == (300, pytest.approx(of_rows.test(ORDER).pvalue))
    litters = pd.DataFrame({"g": list("ab") * 10, "yes": [1, 9, 8, 2, 0, 10, 7, 3, 5, 9] * 2})
    with pytest.warns(ost.OrderstatWarning, match="quasi-binomial"):
        fit = ost.fit_regression("cbind(yes, 10 - yes) ~ g", litters, family="binomial")
    share = litters.groupby("g").yes.transform("mean") / 10
    dispersion = ((litters.yes - 10 * share) ** 2 / (10 * share * (1 - share))).sum() / 18
    step = fit.test("b > a").steps[0]
    assert (step.se**2, step.df) == pytest.approx((dispersion * (1 / (100 * share * (1 - share)))[:2].sum(), 18))


def test_null_simulation_and_permutation_agree_with_the_score_test(rows):
    fit = ost.fit_regression("binary ~ g", rows[:150], family="binomial")
    usual = fit.test("b > c").pvalue
    assert 0.02 < usual < 0.9
    assert within(fit.test("b > c", method="null-simulation", draws=999, rng=1).pvalue, usual, 300)
    table = pd.crosstab(rows.g[:150], rows.binary[:150]).loc[["b", "c"]]
    exact = stats.fisher_exact(table, "less").pvalue
    assert within(fit.test("b > c", errors="permutation", draws=999, rng=1).pvalue, exact, 999)


def test_meta_regression_is_reml_with_knapp_and_hartungs_test(rows):
    studies = rows[:25].assign(vi=rows.w[:25] / 3)
    x = sm.add_constant(studies.z)

    def deviance(tau2):
        v = np.diag(studies.vi + tau2)
        contrasts = np.linalg.svd(x)[0][:, 2:]
        return -stats.multivariate_normal(cov=contrasts.T @ v @ contrasts).logpdf(studies.y @ contrasts)

    tau2 = optimize.minimize_scalar(deviance, bounds=(0, 9), options={"xatol": 1e-9}).x
    peer = sm.WLS(studies.y, x, 1 / (studies.vi + tau2)).fit()
    fit = ost.fit_regression("y ~ z", studies, sampling_variance="vi")
    assert_same_coefficients(fit, peer.params, peer.bse)
    assert tau2 > 0.1 and fit.test("z > 0").type_c.df == 23


def test_an_empty_cell_leaves_the_rest_estimable(rows):
    fit = ost.fit_regression("grade ~ g * k", rows.query("g != 'c' or k != 'm'"), family="ordinal")
    assert np.isfinite(fit.test("a[f] < c[f]").pvalue)
    with pytest.raises(ost.DataError, match="cannot be estimated"):
        fit.test("a < c")


def test_clearly_denied_proportionality_is_warned_about(rows):
    rng = np.random.default_rng(0)
    spread = rows.assign(grade=np.digitize(rng.logistic(size=300) * np.where(rows.k == "f", 0.5, 3), [-1, 0, 1]))
    with pytest.warns(ost.OrderstatWarning, match="differ between the outcome's thresholds"):
        ost.fit_regression("grade ~ k", spread, family="ordinal")
    crossing = rows.assign(weeks=rng.weibull(np.where(rows.k == "f", 0.7, 3)))
    with pytest.warns(ost.OrderstatWarning, match="hazard ratio of k changes over time"):
        ost.fit_regression("Surv(weeks, died) ~ k + z", crossing)


def test_the_score_test_of_proportional_odds_is_pearsons_for_a_saturated_alternative():
    counts = np.array([[30, 25, 45], [20, 50, 30.0]])
    x, y = np.repeat([0.0, 1], 3)[:, None], np.tile(range(3), 2)
    fitted = OrderedModel(
        np.repeat(y, counts.ravel().astype(int)), np.repeat(x, counts.ravel().astype(int), 0), distr="logit"
    )
    params = fitted.fit(method="newton", disp=0).params
    expected = 100 * fitted.predict(params, np.array([[0.0], [1]]))
    pvalue = odds_pvalue(x, x[:, 0] * params[0], fitted.transform_threshold_params(params)[1:-1], y, counts.ravel())
    assert pvalue == pytest.approx(stats.f.sf(((counts - expected) ** 2 / expected).sum(), 1, 60), rel=1e-3)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(weeks, died + 1) ~ g", {}, "coded 1, 2. Say which is the event"),
        ("Surv(weeks, died * 0) ~ g", {}, "no event"),
        ("Surv(weeks) ~ g", {}, r"Write Surv\(time, event\)"),
        ("Surv(weeks, weeks, died) ~ g", {}, "must be later than"),
        ("Surv(weeks, died) ~ g", {"family": "poisson"}, "Leave family out"),
        ("Surv(weeks, died) ~ k + strata(k)", {}, "no term that varies"),
        ("k ~ g", {"family": "ordinal"}, "no clear order"),
        ("grade ~ g", {"family": "binomial"}, "cbind"),
        ("y ~ g", {"family": "gamma"}, "positive"),
        ("w ~ g", {"family": "poisson"}, "a count"),
        ("cbind(visits, died - visits) ~ g", {"family": "binomial"}, "must be a count"),
        ("y ~ g + offset(z)", {}, "Subtract the offset"),
        ("y ~ g + strata(k)", {}, "Cox model"),
        ("y ~ g * (1 | site)", {}, "brackets of its own"),
        ("y ~ g + (1 | site + k)", {}, "write two terms"),
        ("y ~ g + (1 | site)", {"cluster": "site"}, "not available for a mixed model"),
        ("Surv(weeks, died) ~ g + (1 | site)", {}, "use cluster"),
        ("binary ~ g", {"family": "binomial", "link": "inverse"}, "'probit' or"),
        ("binary ~ g", {"family": "binomial", "missing": "fiml"}, "use pool"),
        ("y ~ g", {"sampling_variance": "z"}, "variance is positive"),
    ],
)
def test_what_cannot_be_fitted_is_explained(rows, formula, options, message):
    with pytest.raises(ost.DataError, match=message):
        ost.fit_regression(formula, rows, **options)


def test_too_few_events_are_warned_about(rows):
    with pytest.warns(ost.OrderstatWarning, match="only 8 events for 3"):
        ost.fit_regression(
            "Surv(weeks, died) ~ g + z", rows.assign(died=rows.index.isin(rows.groupby("g").head(3).index[:8]))
        )


@pytest.mark.parametrize("formula", ["Surv(weeks, died) ~ g", "y ~ g + (1 | site)"])
def test_no_model_needs_an_extra(rows, monkeypatch, formula):
    for module in ("statsmodels", "mixedlm"):
        monkeypatch.setitem(sys.modules, module, None)
    assert ost.fit_regression(formula, rows).nobs == 300


def test_commands_plans_and_pooling_take_every_family(rows, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows.to_csv("rows.csv", index=False)
    expected = ost.fit_regression("grade ~ g", rows, family="ordinal").test(ORDER).pvalue
    printed = CliRunner().invoke(
        main, ["test", "rows.csv", ORDER, "--formula", "grade ~ g", "--family", "ordinal", "--json"]
    )
    assert json.loads(printed.stdout)["pvalue"] == pytest.approx(expected)
    formula = "Surv(weeks, died) ~ g + strata(k)"
    plan = f'format = 1\n[data]\nfile = "rows.csv"\n[model]\nformula = "{formula}"\n[[tests]]\nhypothesis = "{ORDER}"'
    (tmp_path / "plan.toml").write_text(plan)
    fit = ost.fit_regression(formula, rows)
    assert ost.run_plan("plan.toml").to_dict()["tests"][0]["pvalue"] == pytest.approx(fit.test(ORDER).pvalue)
    fits = [
        ost.fit_regression("grade ~ g + z", rows.assign(z=rows.z + shift * rows.v), family="ordinal")
        for shift in (0, 1, 2)
    ]
    parts = pd.concat([each.estimate("c - a") for each in fits])
    pooled = ost.pool(fits).estimate("c - a")
    assert pooled.se.item() ** 2 == pytest.approx((parts.se**2).mean() + 4 / 3 * parts.estimate.var())


TABLE = {"g": list("aaaaaabbbbbb"), "y": [5, 40, 10, 35, 20, 10, 45, 10, 40, 15, 30, 22], "n": [50] * 12}


@pytest.mark.parametrize("link", ["probit", "cloglog", "log"])
def test_every_link_allows_for_overdispersion(link):
    """The dispersion of a one-factor model does not depend on its link."""
    options = {"family": "binomial", "link": link}
    with pytest.warns(ost.OrderstatWarning, match="16.5 times"):
        quasi = ost.fit_regression("cbind(y, n - y) ~ g", TABLE, **options)
    with pytest.warns(ost.OrderstatWarning, match="too small"):
        plain = ost.fit_regression("cbind(y, n - y) ~ g", TABLE, **options, variance="pooled")
    share = np.repeat([120 / 300, 162 / 300], 6)
    pearson = ((np.array(TABLE["y"]) - 50 * share) ** 2 / (50 * share * (1 - share))).sum()
    np.testing.assert_allclose(quasi.cov, plain.cov * pearson / 10, rtol=1e-6)
    assert quasi.df == 10


def test_the_inverse_link_keeps_its_means_positive():
    rng = np.random.default_rng(1)
    x = rng.normal(size=100)
    fit = ost.fit_regression("y ~ x", {"x": x, "y": rng.gamma(2, np.exp(0.8 * x) / 2)}, family="gamma", link="inverse")
    assert fit.params.tolist() == pytest.approx([1.124, -0.509], abs=1e-3)  # R's glm, given a valid start


@pytest.mark.parametrize("link", ["probit", "cloglog", "log"])
def test_robust_errors_of_frequencies_are_those_of_the_rows(link):
    table = pd.DataFrame({"g": list("aabb"), "y": [0, 1, 0, 1], "n": [70, 30, 45, 55]})
    options = {"family": "binomial", "link": link, "variance": "HC0"}
    rows = ost.fit_regression("y ~ g", table.loc[table.index.repeat(table.n)], **options)
    np.testing.assert_allclose(ost.fit_regression("y ~ .", table, **options, frequencies="n").cov, rows.cov, rtol=1e-6)


def test_an_ordinal_outcome_takes_the_order_that_was_declared():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=90)})
    data["y"] = np.digitize(data.x + rng.logistic(size=90), [-1, 1])
    data["word"] = np.array(["low", "mid", "high"])[data.y]
    data["falling"] = pd.Categorical(data.y, [2, 1, 0], ordered=True)
    slopes = [
        ost.fit_regression(f"{outcome} ~ x", data, family="ordinal").params["x"]
        for outcome in ("y", "C(word, levels=['low', 'mid', 'high'])", "falling")
    ]
    assert slopes == pytest.approx([slopes[0], slopes[0], -slopes[0]])


def test_clustered_errors_have_the_clusters_less_one():
    data = pd.DataFrame(TABLE).assign(site=np.arange(12) % 6)
    with pytest.warns(ost.OrderstatWarning):
        assert ost.fit_regression("y ~ g", data, family="poisson", cluster="site", variance="HC1").df == 5


def test_a_negative_binomial_group_without_events_gets_the_likelihood_ratio():
    """In the limit, the rows without events have the likelihood 1."""
    data = pd.DataFrame(TABLE).assign(y=lambda table: table.y * (table.g == "b"))
    with pytest.warns(ost.OrderstatWarning, match="separation"):
        result = ost.fit_regression("y ~ g", data, family="negative-binomial").test("a < b")
    free, null = (smf.negativebinomial("y ~ 1", part).fit(disp=0, gtol=1e-9).llf for part in (data[6:], data))
    assert (result.statistic_name, result.statistic) == ("lr", pytest.approx(2 * (free - null), abs=1e-4))
