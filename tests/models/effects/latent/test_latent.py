import numpy as np
import pytest
from scipy import optimize, stats

import orderstat as ost
from tests.helpers import LATENT, MODEL, latent_study, numerical_jacobian, within

DATA = latent_study().astype({"x": int})
INCOMPLETE = DATA.assign(y1=DATA.y1.mask(DATA.z1 > 0.8), z2=DATA.z2.mask(DATA.index % 7 == 0))


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (DATA, {"variance": "by_cell"}),
        (DATA, {"variance": "common", "loadings": "tau-equivalent", "interactions": []}),
        (
            DATA,
            {
                "randomized": True,
                "continuous": ["z", "z3"],
                "measurement": {"z": ["z1", "z2"], "y": ["y1", "y2", "y3"]},
            },
        ),
        (INCOMPLETE, {"missing": "fiml"}),
    ],
)
def test_gradients_match_numerical_ones(data, options):
    model = ost.fit_effects(data, **{**LATENT, **options})._model
    likelihood, only = model.estimates.likelihood.function, np.zeros(1, dtype=int)
    point = model.theta + model.root @ np.random.default_rng(0).normal(0, 0.5, model.root.shape[1])
    numerical = numerical_jacobian(lambda theta: likelihood.evaluate(theta[None], only)[0][0], point)
    np.testing.assert_allclose(likelihood.evaluate(point[None], only)[1][0], numerical, atol=1e-5, rtol=1e-6)


@pytest.mark.parametrize("variance", ["pooled", "by_cell", "HC0"])
def test_without_latent_variables_or_gaps_it_is_the_closed_form_fit(data, variance):
    general, closed = (
        ost.fit_effects(data, **MODEL, variance=variance, estimator="ml", missing=m) for m in ("fiml", "drop")
    )
    np.testing.assert_allclose(general.effects, closed.effects, rtol=1e-5)
    statistic = "wald" if variance == "HC0" else "lr"
    found, expected = (fit.test("AE20 > AE10 + 0.2 > 0.2", statistic=statistic) for fit in (general, closed))
    assert (found.statistic, found.type_b.statistic) == pytest.approx(
        (expected.statistic, expected.type_b.statistic), rel=1e-4
    )


def test_fiml_maximises_the_likelihood_of_each_rows_observed_values(data):
    data = data[data.x < 2].assign(z=lambda d: d.z.mask(d.y > 1), y=lambda d: d.y.mask((d.index % 9 == 0) & (d.y <= 1)))
    groups = [group[["z", "y"]].to_numpy() for _, group in data.groupby("x")]

    def loss(t, rows):
        mean, slope, intercept, z_sd, sd = *t[:3], *np.exp(t[3:])
        z, y = rows.T
        y_alone = stats.norm.logpdf(y, intercept + slope * mean, np.hypot(slope * z_sd, sd))
        return -np.where(
            np.isnan(z),
            y_alone,
            stats.norm.logpdf(z, mean, z_sd) + np.nan_to_num(stats.norm.logpdf(y, intercept + slope * z, sd)),
        ).sum()

    found = [optimize.minimize(loss, np.zeros(5), args=(rows,)) for rows in groups]
    overall = np.average([each.x[0] for each in found], weights=list(map(len, groups)))
    fit = ost.fit_effects(data, outcome="y", treatment="x", continuous=["z"], missing="fiml", variance="by_cell")
    assert fit.fit_indices["loglik"] == pytest.approx(-found[0].fun - found[1].fun)
    assert fit.effects.estimate["AE10"] == pytest.approx((found[1].x - found[0].x)[1:3] @ [overall, 1], abs=1e-5)
    assert fit.nobs == len(data)


def test_an_empty_cell_blocks_only_the_effects_that_need_it():
    data = DATA.assign(k=DATA.index % 2).query("not (x == 1 and k == 1)")
    fit = ost.fit_effects(data, **LATENT, categorical=["k"], variance="common")
    assert fit.effects.estimate.isna().tolist() == [True, False]
    alone = ost.fit_effects(data[data.k == 0], **LATENT, variance="common").effects.estimate["AE10"]
    assert fit.estimate("AE10[k=0]").estimate.item() == pytest.approx(alone, abs=0.02)
    assert fit.test("AE10[k=0] > 0", statistic="lr").pvalue == pytest.approx(
        fit.test("AE10[k=0] > 0").pvalue, abs=0.005
    )
    assert "x=1, k=1 is empty" in repr(fit)


def test_units_do_not_matter():
    scaled = DATA.assign(z1=DATA.z1 * 1e-9, z2=DATA.z2 * -1e6 + 1e9, y1=(DATA.y1 + 500) * 1e9, y3=DATA.y3 * 1e-4)
    found, expected = (ost.fit_effects(data, **LATENT) for data in (scaled, DATA))
    assert found.test("AE20 > AE10 > 0", statistic="lr").pvalue == pytest.approx(
        expected.test("AE20 > AE10 > 0", statistic="lr").pvalue, rel=1e-5
    )
    np.testing.assert_allclose(found.loadings.reliability, expected.loadings.reliability, rtol=1e-6)
    np.testing.assert_allclose(found.estimate("ES10"), expected.estimate("ES10"), rtol=1e-5)


def test_a_large_sample_recovers_the_measurement_model():
    fit = ost.fit_effects(latent_study(40_000), **LATENT, variance="common")
    np.testing.assert_allclose(
        fit.loadings.iloc[:3][["loading", "intercept", "reliability"]].T,
        [[1, 0.8, 1.2], [0, 1, -1], [1 / 1.4, 0.64 / 1.14, 1.44 / 2.04]],
        atol=0.02,
    )
    assert fit.fit_indices["df"] == 3 * 27 - (6 + 3 + 2 + 8 + 6)
    assert fit.fit_indices["rmsea"] < 0.01 < fit.fit_indices["pvalue"]
    assert "reliability" in repr(fit)


def test_a_misspecified_model_has_lavaans_fit_indices_and_loadings():
    data = DATA[(DATA.x > 0) | (DATA.index % 2 == 0)].assign(y2=lambda d: d.y2 + 0.5 * d.z2 + 0.3 * d.x)
    fit = ost.fit_effects(data, **LATENT, variance="by_cell")
    # R: lavaan::sem(group = "x", group.equal = c("loadings", "intercepts")), then fitMeasures and parameterEstimates.
    exact = {"chisq": 228.473507, "df": 40, "loglik": -3189.55882, "aic": 6461.11764, "bic": 6622.87988}
    indices = {"cfi": 0.871567, "rmsea": 0.192364, "srmr": 0.089282}
    assert {name: fit.fit_indices[name] for name in exact | indices} == pytest.approx(exact | indices, abs=1e-5)
    assert fit.fit_indices["pvalue"] == pytest.approx(stats.chi2.sf(228.473507, 40), rel=1e-5, abs=0)
    expected = {
        "loading": [1, 0.835047, 1.200314, 1, 1.180178, 1.066770],
        "se": [0, 0.049421, 0.064210, 0, 0.058772, 0.049005],
        # One minus the ratio of lavaan's error variances to its fitted variances, each weighted by the groups' sizes.
        "reliability": [0.690755, 0.579218, 0.719518, 0.752209, 0.682771, 0.767452],
    }
    np.testing.assert_allclose(fit.loadings[list(expected)].T, list(expected.values()), atol=1e-5)


def test_a_fallible_covariate_biases_observed_scores_but_not_the_latent_analysis():
    population = ost.Population(
        [0, 0],
        0.7,
        slopes={"z": 0.8},
        covariate_means={"z": [-0.5, 0.5]},
        measurement={"z": [0.6] * 3},
        sampling="stochastic",
    )
    analyses = {"observed": {"continuous": ["z1"], "measurement": None}, "latent": {}}
    observed, latent = ost.simulate_study(population, analyses, 400, replications=300, rng=1).itertuples()
    assert observed.bias == pytest.approx(0.8 * 0.6 / 1.6, abs=0.02)
    assert abs(latent.bias) < 0.02
    assert within(latent.coverage, 0.95, 300)


def test_sandwich_errors_follow_heavy_tails():
    population = ost.Population([0, 0], measurement={"y": [0.2] * 3}, errors=lambda rng, size: rng.laplace(size=size))
    data = population.draw(20_000, rng=1)
    options = {"outcome": "y", "treatment": "x", "measurement": {"y": ["y1", "y2", "y3"]}}
    plain, robust = (
        ost.fit_effects(data, **options, variance=v).estimate("ResidualVar[y, x=0]", "AE10").se
        for v in ("by_cell", "HC0")
    )
    # A Laplace variable's squares have variance 5, where a normal one's have 2.
    np.testing.assert_allclose(robust / plain, [np.sqrt((2 * 1.067**2 + 3) / (2 * 1.067**2)), 1], rtol=0.08)


def test_resampled_residuals_keep_the_pattern_of_gaps():
    fit = ost.fit_effects(INCOMPLETE, **LATENT, missing="fiml", variance="common")
    assert within(fit.test("AE10 > 0.4", errors="residuals", draws=60, rng=1).pvalue, fit.test("AE10 > 0.4").pvalue, 60)


def test_a_negative_variance_is_named():
    rng = np.random.default_rng(0)
    wrong = DATA.assign(y1=np.where(DATA.x == 1, (DATA.y2 + DATA.y3) / 2 + rng.normal(0, 0.05, len(DATA)), DATA.y1))
    with pytest.raises(ost.ConvergenceError, match="error variance of y1 in the cell x=1 is negative"):
        ost.fit_effects(wrong, **LATENT)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d, {"measurement": {"z": ["z1"], "y": ["y1", "y2"]}}, "'z' is not identified"),
        (
            lambda d: d.assign(
                y1=d.y1 - d.y1.groupby(d.x).transform("mean"), y2=d.y2 - d.y2.groupby(d.x).transform("mean")
            ),
            {"continuous": [], "measurement": {"y": ["y1", "y2"]}},
            r"not identified.*Loading\[y2\]",
        ),
        (lambda d: d.assign(z3=d.z1 + d.z2), {}, "x=0, z3"),
        (lambda d: d.assign(z3=d.z3.mask(d.x == 2)), {"missing": "fiml"}, "x=2, z3 is missing throughout"),
        (lambda d: d[(d.x != 1) | ((d.x == 1).cumsum() < 5)], {}, "4 rows in the cell x=1"),
        (lambda d: d, {"continuous": ["z", "z^2"]}, "latent or incomplete"),
        (lambda d: d.assign(s=d.x), {"cluster": "s"}, "x=0 lies in a single cluster"),
        (lambda d: d, {"estimator": "ols"}, "maximum likelihood"),
    ],
)
def test_models_that_cannot_be_fitted_are_explained(change, options, message):
    with pytest.raises(ost.DataError, match=message):
        ost.fit_effects(change(DATA), **{**LATENT, **options})
