import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import orderstat as ost
from orderstat.distributions.reference import PerlmanReference
from orderstat.errors import quietly
from orderstat.estimation.simulation.wild import WildClusterSampler
from tests.helpers import LATENT, MODEL, latent_study, study, within
from tests.validation.hard_cases import clustered


def cr2_by_definition(x, y, weights, cluster, contrasts):
    """The covariance of the contrasts and its Wishart degrees of freedom, with every matrix written out."""
    bread = np.linalg.inv(x.T @ (weights[:, None] * x))
    to_residuals = np.eye(len(y)) - x @ bread @ x.T * weights
    maps = []  # from the errors to each cluster's adjusted score
    for each in np.unique(cluster):
        rows = cluster == each
        values, vectors = np.linalg.eigh(to_residuals[rows] @ to_residuals[rows].T)
        adjustment = vectors / np.sqrt(np.where(values > 1e-10, values, np.inf)) @ vectors.T
        maps.append(contrasts @ bread @ (x[rows].T * weights[rows]) @ adjustment @ to_residuals[rows])
    maps = np.array(maps)
    standard = np.linalg.inv(np.linalg.cholesky(np.einsum("gsi,gti->st", maps, maps))) @ maps
    forms = np.einsum("gsi,gtj->stij", standard, standard)
    variation = (forms * (forms + forms.swapaxes(2, 3))).sum()
    return (maps @ y).T @ (maps @ y), len(contrasts) * (len(contrasts) + 1) / variation


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("sites", [6, 30, 120])
def test_cr2_and_its_degrees_of_freedom_follow_their_definitions(weighted, sites):
    data = study(150).assign(site=lambda d: (d.w * 1000).astype(int) % sites)
    x = np.column_stack([np.ones(150), data.x == 1, data.x == 2, data.z])
    weights = data.w.to_numpy() if weighted else np.ones(150)
    cov, df = cr2_by_definition(x, data.y.to_numpy(), weights, data.site.to_numpy(), np.eye(4)[1:3])
    options = {"cluster": "site", "sample_weights": "w" if weighted else None}
    linear = ost.fit_linear("y ~ g + z", data, **options)
    effects = ost.fit_effects(data, outcome="y", treatment="x", continuous=["z"], interactions=[], **options)
    margins = linear.params.to_numpy()[1:3]
    hotelling = margins @ np.linalg.solve(cov, margins)
    for result in (linear.test("a < b < c"), effects.test("0 < AE10 < AE20")):
        assert (result.type_a.df, result.steps[0].se) == pytest.approx((df, np.sqrt(cov[0, 0])))
        assert result.classical.pvalue == pytest.approx(stats.f.sf(hotelling * (df - 1) / (2 * df), 2, df - 1))
        assert "T̄²" in result.apa()


def test_equal_clusters_give_the_t_test_of_their_means():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(10, 7)) + rng.normal(size=(10, 1))
    data = {"y": y.ravel(), "g": np.repeat(["a", "b"], 35), "site": np.repeat(np.arange(10), 7)}
    expected = stats.ttest_ind(y[5:].mean(axis=1), y[:5].mean(axis=1))
    assert ost.fit_linear("y ~ g", data, cluster="site").test("a = b").pvalue == pytest.approx(expected.pvalue)


def test_perlmans_mixtures_are_the_null_distributions_of_a_wishart_covariance():
    rng = np.random.default_rng(0)
    reference, rejected = PerlmanReference(6.0, 2, 0), []
    for _ in range(1500):
        cov = stats.wishart.rvs(6, np.eye(2) / 6, random_state=rng)
        result = ost.from_estimates(dict(zip("ab", rng.normal(size=2), strict=True)), cov).test("a > 0; b > 0")
        a, b = result.type_a.statistic, result.type_b.statistic
        tails = [reference.tails_a(reference.type_a(a, b)), reference.tails_b(b)]
        rejected.append(np.dot(tails, result.weights.values) <= 0.1)
    assert all(within(rate, 0.1, 1500) for rate in np.mean(rejected, axis=0))


def test_memory_is_linear_in_a_clusters_size():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"y": rng.normal(size=120_000), "site": np.arange(120_000) % 6, "w": rng.uniform(1, 2, 120_000)}
    )
    tracemalloc.start()
    ost.fit_linear("y ~ I(site > 2)", data, cluster="site", sample_weights="w").estimate("Intercept")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * len(data)


def test_copying_rows_within_their_clusters_changes_no_test_and_no_bayes_factor():
    data = clustered(np.random.default_rng(1), [5, 5, 5])
    found = []
    for table in (data, pd.concat([data] * 20)):
        fits = {
            "a = b = c": ost.fit_linear("y ~ g", table, cluster="cluster"),
            "AE10 = AE20 = 0": ost.fit_effects(table, outcome="y", treatment="x", cluster="cluster"),
        }
        found.append(
            [(fit.test(h).pvalue, fit.compare(h, criterion="bf").table.value.iloc[0]) for h, fit in fits.items()]
        )
    np.testing.assert_allclose(*found)


def test_the_wild_bootstrap_is_a_refit_of_reweighted_null_residuals():
    data = clustered(np.random.default_rng(2), [4, 4, 4])
    fit = ost.fit_linear("y ~ g + z", data, cluster="cluster")
    null = fit.restrict("a = b = c").params.to_numpy()
    (drawn,) = fit._model.simulation.sampler.draw(null, 1, "wild", np.random.default_rng(5))
    weights = np.random.default_rng(5).choice(np.ravel([-1, 1] * np.sqrt([[0.5], [1], [1.5]]), order="F"), 12)
    fitted = np.column_stack([np.ones(len(data)), data.x == 1, data.x == 2, data.z]) @ null
    refit = ost.fit_linear(
        "y ~ g + z", data.assign(y=fitted + weights[data.cluster] * (data.y - fitted)), cluster="cluster"
    )
    np.testing.assert_allclose(drawn.theta[0], refit.params)
    np.testing.assert_allclose(drawn.root[0] @ drawn.root[0].T, refit.cov)


@pytest.mark.parametrize(
    ("hypothesis", "given", "null"),
    [("a < b", None, "y ~ I(g == 'c') + z"), ("a < b", "b = c", "y ~ z"), ("a = b = c", None, "y ~ z")],
)
def test_the_wild_bootstrap_draws_around_the_restricted_least_squares_fit(hypothesis, given, null, monkeypatch):
    data = clustered(np.random.default_rng(2), [2, 6, 6])
    centres = []
    original = WildClusterSampler.unfitted
    monkeypatch.setattr(
        WildClusterSampler, "unfitted", lambda *arguments: centres.append(arguments[1]) or original(*arguments)
    )
    with quietly():
        ost.fit_linear("y ~ g + z", data, cluster="cluster").test(hypothesis, given=given, errors="wild", draws=50)
    np.testing.assert_allclose(smf.ols("y ~ g + z", data).exog @ centres[0], smf.ols(null, data).fit().fittedvalues)


def test_the_wild_bootstrap_warns_below_twelve_clusters():
    def tested(sizes):
        fit = ost.fit_linear("y ~ g", clustered(np.random.default_rng(3), sizes), cluster="cluster")
        return fit.test("b > a", errors="wild", draws=99, rng=1)

    assert not tested([6, 6]).cautions
    with pytest.warns(ost.OrderstatWarning, match="only 11 clusters"):
        tested([6, 5])


def test_effects_have_the_wild_bootstrap_of_the_same_regression():
    data = clustered(np.random.default_rng(3), [2, 12])
    options = {"errors": "wild", "draws": 999, "rng": 1}
    effects = ost.fit_effects(data, outcome="y", treatment="x", cluster="cluster").test("AE10 > 0", **options)
    assert effects.pvalue == ost.fit_linear("y ~ g", data, cluster="cluster").test("b > a", **options).pvalue


@pytest.mark.parametrize("seed", range(8))
def test_the_wild_bootstrap_works_with_twelve_clusters_and_stochastic_weights(seed):
    data = clustered(np.random.default_rng(seed), [4, 4, 4]).assign(k=lambda d: d.index % 2)
    result = ost.fit_effects(data, **MODEL, cluster="cluster").test("AE20 > AE10 > 0", errors="wild", draws=99, rng=1)
    assert result.replaced < 5
    assert "six-point" in " ".join(result.notes)


@pytest.mark.parametrize(("options", "peer"), [({"cluster": "cluster"}, "cluster"), ({"sample_weights": "w"}, "HC1")])
def test_hc1_by_name_keeps_its_numbers_and_warns(options, peer):
    rng = np.random.default_rng(0)
    data = clustered(rng, [4, 4, 4]).assign(w=lambda d: rng.lognormal(0, 1.5, len(d)))
    model = smf.wls("y ~ g", data, weights=data.w if peer == "HC1" else 1.0)
    expected = model.fit(cov_type=peer, cov_kwds={"groups": data.cluster} if peer == "cluster" else None, use_t=True)
    with pytest.warns(ost.OrderstatWarning, match="Leave variance out"):
        linear = ost.fit_linear("y ~ g", data, variance="HC1", **options)
    with pytest.warns(ost.OrderstatWarning, match="Leave variance out"):
        effects = ost.fit_effects(data, outcome="y", treatment="x", variance="HC1", **options)
    assert [linear.test("a = b = c").pvalue, effects.test("AE10 = AE20 = 0").pvalue] == pytest.approx(
        [float(expected.f_test(np.eye(3)[1:]).pvalue)] * 2
    )


def test_latent_and_incomplete_fits_count_their_clusters():
    data = latent_study().assign(site=lambda d: d.index % 40, few=lambda d: d.index % 9)
    assert ost.fit_effects(data, **LATENT, cluster="site").test("AE20 > AE10 > 0").type_a.df == 39
    assert ost.fit_effects(data, **LATENT, cluster="site", variance="HC1").df is None
    with pytest.warns(ost.OrderstatWarning, match="equal clusters"):
        assert (
            ost.fit_linear("y1 ~ z1", data.assign(z1=data.z1.mask(data.index < 9)), cluster="few", missing="fiml").df
            == 8
        )


def test_a_chi_square_reference_is_pointed_out_with_few_clusters():
    fit = ost.fit_linear("y ~ g", clustered(np.random.default_rng(0), [4, 4, 4]), cluster="cluster")
    with pytest.warns(ost.OrderstatWarning, match="Leave statistic out"):
        assert fit.test("a < b", statistic="wald").type_c.distribution == "z"
