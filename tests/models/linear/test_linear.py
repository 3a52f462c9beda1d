import numpy as np
import pytest
import statsmodels.formula.api as smf

import orderstat as ost
from tests.helpers import study, within


@pytest.mark.parametrize(
    ("options", "peer"),
    [
        ({}, {}),
        *(({"variance": kind}, {"cov_type": kind}) for kind in ("HC0", "HC1", "HC2", "HC3")),
        ({"cluster": "site", "variance": "HC1"}, {"cov_type": "cluster"}),
        ({"sample_weights": "w", "variance": "HC1"}, {"cov_type": "HC1"}),
        ({"sample_weights": "w"}, {"cov_type": "HC3"}),
        ({"sample_weights": "w", "variance": "pooled"}, {}),
    ],
)
def test_estimates_match_statsmodels(data, options, peer):
    formula = "y ~ g * z + np.log(w)"
    model = smf.wls(formula, data, weights=data.w if "sample_weights" in options else 1.0)
    expected = model.fit(**peer, cov_kwds={"groups": data.site} if "cluster" in options else None, use_t=True)
    table = ost.fit_linear(formula, data, **options).estimate(*expected.params.index)
    np.testing.assert_allclose(
        table[["estimate", "se", "pvalue"]], np.column_stack([expected.params, expected.bse, expected.pvalues])
    )


def test_likelihood_ratio_and_score_match_nested_regressions(data):
    full, reduced = (smf.ols(formula, data).fit() for formula in ("y ~ g + z", "y ~ z"))
    fit = ost.fit_linear("y ~ g + z", data)
    assert fit.test("a = b = c", statistic="lr").statistic == pytest.approx(full.compare_lr_test(reduced)[0])
    assert fit.test("a = b = c", statistic="score").statistic == pytest.approx(
        len(data) * smf.ols("left ~ g + z", data.assign(left=reduced.resid)).fit().rsquared
    )
    assert fit.test("(b, c) > a", statistic="score").statistic == pytest.approx(
        len(data) * (1 - full.ssr / reduced.ssr)
    )


def test_bare_labels_mean_the_same_in_any_coding(data):
    expected = ost.fit_linear("y ~ 0 + g + z", data).test("g[a] < g[b] < g[c]").pvalue
    for formula in ("y ~ 0 + g + z", "y ~ g + z", "y ~ z + C(g, contr.treatment('c'))"):
        result = ost.fit_linear(formula, data).test("a < b < c")
        assert result.pvalue == pytest.approx(expected)
        assert "a < b < c" in repr(result)


def test_bare_labels_are_refused_where_ambiguous(data):
    with pytest.raises(ost.HypothesisError, match="differences from a"):
        ost.fit_linear("y ~ g", data).test("b > 0")
    with pytest.raises(ost.HypothesisError, match="ambiguous"):
        ost.fit_linear("y ~ g + k", data.assign(k=data.k.map({"f": "b", "m": "c"}))).test("c > b")


def test_a_rank_deficient_design_tests_what_is_estimable(data):
    fit, clean = ost.fit_linear("y ~ g + z + twice", data.assign(twice=2 * data.z)), ost.fit_linear("y ~ g + z", data)
    assert fit.test("z + 2*twice > 0.7; b > a").pvalue == pytest.approx(clean.test("z > 0.7; b > a").pvalue)
    assert fit.params.index[fit.params.isna()].tolist() == ["z", "twice"]
    with pytest.raises(ost.DataError, match="twice is a linear function of z"):
        fit.test("z > 0")


def test_clustered_errors_refuse_what_rests_on_one_cluster(data):
    fit = ost.fit_linear("y ~ C(site) + z", data, cluster="site", variance="HC1")
    expected = smf.ols("y ~ C(site) + z", data).fit(cov_type="cluster", cov_kwds={"groups": data.site})
    assert fit.estimate("z").se.item() == pytest.approx(expected.bse["z"])
    with pytest.raises(ost.DataError, match="single cluster"):
        fit.test("C(site)[T.1] > 0")


def test_robust_errors_refuse_what_rests_on_one_row(data):
    with pytest.warns(ost.OrderstatWarning, match="tiny"):
        fit = ost.fit_linear("y ~ 0 + g", data.assign(g=data.g.mask(data.index == 0, "d")), variance="HC3")
    assert fit.test("b > a").pvalue < 0.05
    with pytest.raises(ost.DataError, match="single row"):
        fit.test("d > a")


@pytest.mark.parametrize("options", [{}, {"variance": "HC1"}, {"cluster": "site"}])
def test_the_wild_bootstrap_agrees_in_a_large_sample(options):
    fit = ost.fit_linear("y ~ g + z", study(600, 5, (0, 0.2, 0.1)), **options)
    assert within(fit.test("a < b < c", errors="wild", draws=5000, rng=1).pvalue, fit.test("a < b < c").pvalue, 5000)


def test_codes_stored_as_text_stay_categories(data):
    assert len(ost.fit_linear("y ~ site", data.astype({"site": str})).params) == 30


def test_awkward_column_names_work(data):
    renamed = data.rename(columns={"z": "mu.1", "v": "net pay"})
    np.testing.assert_allclose(
        ost.fit_linear("y ~ mu.1 + `net pay`", renamed).params, ost.fit_linear("y ~ z + v", data).params
    )
    assert len(ost.fit_linear("y ~ .", data[["y", "z", "g"]]).params) == 4


@pytest.mark.parametrize("formula", ["y ~ z + v + g", "y ~ 0 + g + z + v"])
def test_fiml_with_missing_outcomes_is_the_complete_case_fit(data, formula):
    data = data.assign(y=data.y.mask(data.z > 1))
    full, dropped = ost.fit_linear(formula, data, missing="fiml"), ost.fit_linear(formula, data, estimator="ml")
    np.testing.assert_allclose(full.params, dropped.params, atol=1e-6)
    np.testing.assert_allclose(full.cov, dropped.cov, atol=1e-6)
    assert full.nobs == 240 > dropped.nobs


@pytest.mark.filterwarnings("ignore:.*Confirm the result")
@pytest.mark.parametrize(
    ("options", "errors"),
    [  # R: lavaan::sem("y ~ z + v", missing = "ml", fixed.x = FALSE), with se = "robust.huber.white" or cluster
        ({}, [0.228529, 0.137052]),
        ({"variance": "HC0"}, [0.196491, 0.130799]),
        ({"variance": "HC1"}, np.sqrt(120 / 117) * np.array([0.196491, 0.130799])),
        ({"variance": "HC0", "cluster": "site"}, [0.220817, 0.135894]),
        ({"variance": "HC1", "cluster": "site"}, np.sqrt(119 / 117) * np.array([0.220817, 0.135894])),
    ],
)
def test_fiml_with_an_incomplete_covariate_has_lavaans_errors(options, errors):
    data = study(120)
    data = data.assign(z=data.z.mask(data.y > 1), y=data.y.mask((data.index % 9 == 0) & (data.y <= 1)))
    fit = ost.fit_linear("y ~ z + v", data, missing="fiml", **options)
    np.testing.assert_allclose(fit.estimate("z", "v")[["estimate", "se"]].T, [[0.666272, 0.118049], errors], atol=2e-5)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ zz", "no column 'zz'"),
        ("y ~ np.log(z)", "undefined"),
        ("g ~ z", "'g' must hold numbers"),
        ("y ~ (z", "Cannot evaluate"),
        ("y + z", "tilde"),
        ("y ~ (x + g + k + z + v + w + site)**9", "Cross fewer"),
        ("y ~ C(z) * C(v)", "limit"),
        ("y ~ dirty", "'dirty'.*'n/a'"),
        ("y ~ I(__import__('os').getpid())", "more than arithmetic"),
        ("y ~ np.load('file')", "more than arithmetic"),
        ("y ~ I(y * 2)", "no residual variance"),
    ],
)
def test_bad_formulas_are_explained(data, formula, message):
    with pytest.raises(ost.DataError, match=message):
        ost.fit_linear(formula, data.assign(dirty=data.z.astype(str).mask(data.index == 3, "n/a")))


def test_unequal_variances_in_unequal_groups_are_pointed_out():
    rng = np.random.default_rng(0)
    data = {"g": np.repeat(["a", "b"], [20, 80]), "y": rng.normal(0, np.repeat([3, 1], [20, 80]))}
    with pytest.warns(ost.OrderstatWarning, match="levels of g.*n = 20.*HC3"):
        ost.fit_linear("y ~ g", data)
