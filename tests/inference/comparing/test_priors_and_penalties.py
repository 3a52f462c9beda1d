"""What each family of models gives a comparison: the prior of a Bayes factor, and the parameters of GORIC."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import orderstat as ost
from tests.helpers import study, within


def bayes_factor(fit, hypothesis):
    return fit.compare(hypothesis, criterion="bf").table.value["H1"]


def savage_dickey(estimate, variance, prior_variance):
    return stats.norm.pdf(0, estimate, np.sqrt(variance)) / stats.norm.pdf(0, 0, np.sqrt(prior_variance))


def unconstrained(fit, hypothesis):
    return fit.compare(hypothesis, criterion="goric").table.loc["unconstrained"]


def test_the_prior_of_two_proportions_has_half_a_trial_in_each_group():
    # The arcsine of the root of a proportion of n trials has the variance 1 / (4 n).
    difference = np.arcsin(np.sqrt(21 / 50)) - np.arcsin(np.sqrt(9 / 30))
    expected = savage_dickey(difference, 1 / (4 * 30) + 1 / (4 * 50), 2 / (4 * 0.5))
    assert bayes_factor(ost.from_counts({"a": 9, "b": 21}, {"a": 30, "b": 50}), "a = b") == pytest.approx(expected)


def test_the_prior_of_two_means_has_half_an_observation_in_each_group():
    data = study(40).query("x < 2")
    ols, sizes = smf.ols("y ~ 0 + g", data).fit(), data.groupby("g").size()
    expected = savage_dickey(np.diff(ols.params).item(), (ols.bse**2).sum(), 2 * ols.scale / 0.5)
    means = dict(zip("ab", ols.params, strict=True))
    found = [
        bayes_factor(ost.fit_linear("y ~ g", data), "a = b"),
        bayes_factor(ost.fit_effects(data, outcome="y", treatment="x"), "AE10 = 0"),
        bayes_factor(ost.fit_repeated(data, outcome=["y", "v"], between=["g"]), "y[a] = y[b]"),
        bayes_factor(ost.from_estimates(means, ols.cov_params().to_numpy(), nobs=sizes), "a = b"),
    ]
    assert found == pytest.approx([expected] * 4)


def test_the_prior_has_one_observation_for_each_constraint():
    fit = ost.from_estimates({"a": 1.0, "b": 0.5}, np.eye(2), nobs=50)
    expected = savage_dickey(np.array([1.0, 0.5]), 1, 50 / 2).prod()
    assert bayes_factor(fit, "a = b = 0") == pytest.approx(expected)


def test_the_prior_of_two_correlations_is_shared_equally():
    data = study(90).query("x < 2")
    z, n = np.arctanh([group.y.corr(group.z) for _, group in data.groupby("g")]), data.groupby("g").size()
    # One observation has n times the variance of a group's z, and each group gets half of one.
    expected = savage_dickey(z[1] - z[0], (1 / (n - 3)).sum(), (n / (n - 3) / 0.5).sum())
    fit = ost.fit_correlations(data, ["y", "z"], by="g")
    assert bayes_factor(fit, "r[y, z, a] = r[y, z, b]") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("outcome", "family", "peer"),
    [("binary", "binomial", sm.families.Binomial()), ("count", "poisson", sm.families.Poisson())],
)
def test_goric_of_binary_and_count_effects_is_the_aic(data, outcome, family, peer):
    options = {"treatment": "x", "continuous": ["z"], "group_weights": "fixed", "variance": "pooled"}
    fit = ost.fit_effects(data, outcome=outcome, family=family, **options)
    expected = smf.glm(f"{outcome} ~ g * z", data, family=peer).fit().aic
    assert unconstrained(fit, "AE10 > 0").value == pytest.approx(expected)


def test_goric_counts_a_dispersion(data):
    fit = ost.fit_effects(
        data, outcome="count", treatment="x", family="poisson", variance="quasi", group_weights="fixed"
    )
    assert unconstrained(fit, "AE10 > 0").penalty == 3 + 1


def test_goric_counts_each_cells_variance(data):
    fit = ost.fit_effects(data, outcome="y", treatment="x", variance="by_cell", group_weights="fixed")
    expected = sum(smf.ols("y ~ 1", cell).fit().aic + 2 for _, cell in data.groupby("x"))
    assert unconstrained(fit, "AE10 > 0").value == pytest.approx(expected)


def test_goric_of_statsmodels_fits_counts_their_variances(data):
    data = data.assign(y=data.y + np.sin(data.site))
    mixed, gaussian = smf.mixedlm("y ~ z", data, groups="site").fit(reml=False), smf.glm("y ~ z", data).fit()
    found = [unconstrained(ost.from_statsmodels(each), "z > 0").value for each in (mixed, gaussian)]
    assert found == pytest.approx([-2 * mixed.llf + 2 * (2 + 2), -2 * gaussian.llf + 2 * (2 + 1)])


def test_the_power_of_a_weight_in_a_tiny_study_is_a_noncentral_t():
    # Against its complement, one inequality has the weight 1 / (1 + exp(-t^2 / 2)).
    found = ost.power(ost.Population([0, 2]), "AE10 > 0", n=6, weight=0.95, draws=20_000, rng=1)
    assert within(found.power, stats.nct.sf(np.sqrt(2 * np.log(19)), 4, 2 * np.sqrt(6 / 4)), 20_000)


def test_a_benchmark_estimates_the_variance_anew_in_each_study():
    comparison = ost.from_estimates({"a": 2.0}, [[1.0]], df=2).compare("a > 0", safeguard="complement")
    found = comparison.benchmark(draws=20_000).table.loc[("null", "H1"), "as_large"]
    assert within(found, stats.t.sf(2, 2), 20_000)


def test_a_winners_misfit_is_judged_at_one_percent_with_bonferronis_correction():
    def compare(a):
        fit = ost.from_estimates({"a": a, "b": 9, "c": 9, "d": 9}, np.eye(4))
        return fit.compare(["(a, b, c, d) > 0", "b < 0"], safeguard=None)

    critical = stats.norm.ppf(0.01 / 4)
    assert not compare(critical + 0.01).notes
    with pytest.warns(ost.OrderstatWarning, match="clearly outside"):
        compare(critical - 0.01)
