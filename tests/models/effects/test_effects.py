import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, stats

import orderstat as ost
from tests.helpers import MODEL, adjusted_means, numerical_jacobian, study, within

ORDER = "AE20 > AE10 > 0"


def fit(data, **options):
    return ost.fit_effects(data, **{**MODEL, **options})


def contrast(ols, data, level, **settings):
    """The mean difference in design rows between everyone treated and everyone in control."""
    design = [
        smf.ols(ols.model.formula, pd.concat([data.assign(x=x, **settings), ols.model.data.frame])).exog
        for x in (level, 0)
    ]
    test = ols.t_test((design[0] - design[1])[: len(data)].mean(axis=0))
    return [test.effect.item(), test.sd.item()]


@pytest.mark.parametrize(
    ("interactions", "formula"),
    [("all", "C(x) * k * z"), ([], "C(x) + k + z"), (["X:Z"], "C(x) * z + k"), (["X:K", "K:Z"], "C(x) * k + k * z")],
)
@pytest.mark.parametrize("variance", ["pooled", "HC0", "HC1", "HC2", "HC3"])
def test_fixed_effects_are_regression_contrasts(data, interactions, formula, variance):
    ols = smf.ols(f"y ~ {formula}", data).fit(cov_type=variance.replace("pooled", "nonrobust"))
    fitted = fit(data, group_weights="fixed", interactions=interactions, variance=variance)
    expected = {
        "AE20": contrast(ols, data, 2),
        "AE10[k=m]": contrast(ols, data[data.k == "m"], 1),
        "AE10[x=1]": contrast(ols, data[data.x == 1], 1),
        "AE[2, x=0, k=f]": contrast(ols, data.query("x == 0 and k == 'f'"), 2),
        "Eg1[z=-1.5]": contrast(ols, data, 1, z=-1.5),
    }
    np.testing.assert_allclose(fitted.estimate(*expected)[["estimate", "se"]], list(expected.values()))
    assert fitted.df == ols.df_resid


def test_stochastic_errors_add_the_variance_of_individual_effects(data):
    fixed, stochastic = (fit(data, estimator="ml", group_weights=weights) for weights in ("fixed", "stochastic"))
    individual = fixed.predict_effects(data)["AE20"]
    assert individual.mean() == pytest.approx(stochastic.effects.estimate["AE20"])
    assert stochastic.effects.se["AE20"] ** 2 == pytest.approx(
        fixed.effects.se["AE20"] ** 2 + individual.var(ddof=0) / len(data)
    )


def test_powers_and_products_are_averaged_as_moments(data):
    ols = smf.ols("y ~ C(x) * (z + v + I(z**2) + z:v)", data).fit()
    fitted = fit(data, categorical=[], continuous=["z", "v", "z^2", "z*v"], group_weights="fixed")
    expected = [contrast(ols, data, 1), contrast(ols, data, 1, z=2.0), contrast(ols, data, 1, z=2.0, v=-1.0)]
    np.testing.assert_allclose(fitted.estimate("AE10", "AE10[z=2]", "AE10[z=2, v=-1]")[["estimate", "se"]], expected)


def test_chosen_weights_and_means(data):
    fixed = fit(data, group_weights="fixed")
    pairs = [
        (fit(data, group_weights="equal"), "(AE10[k=f] + AE10[k=m]) / 2"),
        (fit(data, group_weights={"m": 0.9, "f": 0.1}), "0.1*AE10[k=f] + 0.9*AE10[k=m]"),
        (fit(data, group_weights="fixed", covariate_means={"z": 1}), "AE10[z=1]"),
    ]
    for weighted, same in pairs:
        np.testing.assert_allclose(weighted.estimate("AE10"), fixed.estimate(same))


def test_randomization_makes_the_effect_on_the_treated_the_average_effect(data):
    fitted = fit(data, categorical=[], randomized=True)
    np.testing.assert_allclose(fitted.estimate("AE10[x=1]"), fitted.estimate("AE10"))
    assert fitted.effects.estimate["AE10"] == pytest.approx(fit(data, categorical=[]).effects.estimate["AE10"])


def test_relative_efficiency_is_samuels_equation_7():
    table = {"a": [1, 1, 2, 2], "sex": list("mfmf"), "mean": [335, 325, 310, 300], "n": [45, 5, 45, 5], "sd": [40] * 4}
    fitted = ost.from_cell_summaries(table, treatment="a", categorical=["sex"], group_weights="equal")
    assert fitted.relative_efficiency({"m": 0.9, "f": 0.1})["AE10"] == pytest.approx((1 / 0.9 + 1 / 0.1) / 4)


def test_effect_sizes_include_the_error_of_the_control_standard_deviation(data):
    two = data[data.x < 2].assign(y=lambda d: d.y + 2 * d.x)
    fitted, n0 = ost.fit_effects(two, outcome="y", treatment="x"), (two.x == 0).sum()
    effect, size, sd = fitted.estimate("AE10").iloc[0], fitted.estimate("ES10").iloc[0], two.y[two.x == 0].std()
    assert size.estimate == pytest.approx(effect.estimate / sd)
    assert size.se**2 == pytest.approx((effect.se / sd) ** 2 + size.estimate**2 / (2 * (n0 - 1)))
    assert fitted.restrict("ES10 < 1").estimate("ES10").estimate.item() == pytest.approx(1)


def test_predicted_effects_are_conditional_effects(data):
    fitted, new = fit(data), pd.DataFrame({"k": ["m", "f", None], "z": [0.5, -1, 0]}, index=[7, 3, 9])
    predicted = fitted.predict_effects(new)
    np.testing.assert_allclose(
        predicted.loc[[7, 3], ["AE20", "AE20_se"]],
        fitted.estimate("AE20[k=m, z=0.5]", "AE20[k=f, z=-1]")[["estimate", "se"]],
    )
    assert predicted.loc[9].isna().all()
    with pytest.raises(ost.DataError, match="'d' is not a level of 'k'"):
        fitted.predict_effects(new.assign(k="d"))


def test_unequal_variances_give_welchs_test(data):
    two = data[data.x < 2].assign(y=lambda d: d.y * (1 + 2 * d.x))
    welch = stats.ttest_ind(two.y[two.x == 1], two.y[two.x == 0], equal_var=False)
    result = ost.fit_effects(two, outcome="y", treatment="x", variance="by_cell").test("AE10 > 0")
    assert (result.type_a.df, result.pvalue, result.type_c.pvalue) == pytest.approx(
        (welch.df, welch.pvalue / 2, welch.pvalue / 2)
    )


def test_maximum_likelihood_with_cell_variances_is_iterated_weighted_least_squares(data):
    data = data.assign(y=data.y * (1 + data.x))
    weights = np.ones(len(data))
    for _ in range(60):
        wls = smf.wls("y ~ C(x) + k + z", data, weights=weights).fit()
        weights = 1 / (wls.resid**2).groupby([data.x, data.k]).transform("mean")
    effect = fit(data, estimator="ml", variance="by_cell", interactions=[]).effects.loc["AE20"]
    assert (effect.estimate, effect.se**2) == pytest.approx(
        (wls.params["C(x)[T.2]"], wls.normalized_cov_params.iloc[2, 2])
    )


def test_a_pooled_fit_warns_when_unequal_variances_meet_unequal_cells():
    rng = np.random.default_rng(0)
    unequal = {"x": np.repeat([0, 1], [20, 80]), "y": rng.normal(0, np.repeat([3, 1], [20, 80]))}
    with pytest.warns(ost.OrderstatWarning, match="x=0 .n = 20.*by_cell"):
        ost.fit_effects(unequal, outcome="y", treatment="x")


@pytest.mark.parametrize(
    "options", [{"variance": "HC0"}, {"sample_weights": "w", "variance": "HC0"}, {"cluster": "site", "variance": "HC0"}]
)
def test_a_bootstrap_confirms_robust_stochastic_errors(options):
    data, rng = study(600), np.random.default_rng(1)
    data["site"] = (data.z + rng.normal(size=600)).rank().astype(int) // 8  # clusters share covariates
    data["y"] += data.x * (2 * data.z + rng.normal(size=76)[data.site])
    weights = data.w.to_numpy() if "sample_weights" in options else np.ones(600)
    unit = data.site.to_numpy() if "cluster" in options else np.arange(600)
    counts = rng.multinomial(unit.max() + 1, np.full(unit.max() + 1, 1 / (unit.max() + 1)), 3000)
    draws = np.array([adjusted_means(data, weights * unit_counts[unit]) for unit_counts in counts])
    fitted = fit(data, **options)
    np.testing.assert_allclose(fitted.adjusted_means.estimate, adjusted_means(data, weights))
    np.testing.assert_allclose(fitted.effects.se, (draws[:, 1:] - draws[:, :1]).std(axis=0), rtol=0.08)
    assert fit(data, **options, group_weights="fixed").effects.se["AE20"] < 0.85 * fitted.effects.se["AE20"]


def test_clusters_give_the_degrees_of_freedom_and_need_wild_errors(data):
    fitted = fit(data, cluster="site")
    assert fitted.df == 29
    assert fitted.test("AE10 > 0.3", errors="wild", draws=400, rng=1).pvalue == pytest.approx(
        fitted.test("AE10 > 0.3").pvalue, abs=0.07
    )
    with pytest.raises(ost.DataError, match="wild"):
        fitted.test(ORDER, method="null-simulation")


@pytest.mark.parametrize("options", [{"sample_weights": "w"}, {"outcome": "count", "family": "poisson"}])
def test_a_group_within_one_cluster_has_no_clustered_error(data, options):
    fitted = fit(data.assign(site=data.site.mask(data.x == 1, 99)), cluster="site", **options)
    assert fitted.effects.se.isna().tolist() == [True, False]
    with pytest.raises(ost.DataError, match="single cluster"):
        fitted.test("AE10 > 0")


@pytest.mark.parametrize("constant", [0, 0.1])
@pytest.mark.filterwarnings("ignore:.*have unequal variances")
def test_effect_sizes_need_a_control_group_that_varies(data, constant):
    fitted = fit(data.assign(y=data.y.mask(data.x == 0, constant)).groupby("x").head(60), categorical=[], continuous=[])
    with pytest.raises(ost.DataError, match="no unit"):
        fitted.estimate("ES10")


def test_restricted_estimates_move_coefficients_means_and_shares_together(data):
    free = fit(data)
    names, precision = free.params.index, np.linalg.inv(free.cov)

    def gap(theta):
        fitted, slope, mean, log_n = theta[:24].reshape(4, 3, 2)
        share = np.exp(log_n) / np.exp(log_n).sum()
        adjusted = (share * (fitted[:, None] + slope[:, None] * (mean - data.z.mean()))).sum(axis=(1, 2))
        return np.array([adjusted[2] - adjusted[1] - 0.5])

    restricted = free.restrict("AE20 > AE10 + 0.5").params[names].to_numpy()
    gradient, normal = precision @ (restricted - free.params), numerical_jacobian(gap, restricted)[0]
    assert gap(restricted) == pytest.approx(0, abs=1e-8)
    np.testing.assert_allclose(gradient, optimize.nnls(normal[:, None], gradient)[0] * normal, atol=1e-4)
    assert np.abs(restricted - free.params).to_numpy()[:24].reshape(4, 6).max(axis=1).min() > 1e-3


@pytest.mark.parametrize("options", [{}, {"variance": "by_cell"}, {"estimator": "ml"}, {"interactions": []}])
def test_cell_summaries_give_the_fit_of_the_rows(data, options):
    data = data.assign(y=data.y - 0.7 * data.z)
    table = data.groupby(["x", "k"]).y.agg(mean="mean", sd="std", n="size").reset_index().iloc[::-1]
    published, rows = (
        ost.from_cell_summaries(table, treatment="x", categorical=["k"], **options),
        fit(data, continuous=[], **options),
    )
    pd.testing.assert_frame_equal(published.main_tests(), rows.main_tests())
    assert published.test("ES20 > ES10 > 0").pvalue == pytest.approx(rows.test("ES20 > ES10 > 0").pvalue)


@pytest.mark.parametrize("options", [{}, {"estimator": "ml", "variance": "by_cell"}, {"variance": "HC3"}])
@pytest.mark.parametrize("seed", range(4))
def test_results_ignore_row_order_labels_reference_level_and_units(seed, options):
    data, rng = study(seed=seed), np.random.default_rng(seed)
    y_unit, z_unit = 10.0 ** rng.choice([-9, -4, 5, 9], 2)
    changed = data.sample(frac=1, random_state=seed).assign(
        y=lambda d: (d.y + 1e4) * y_unit,
        z=lambda d: (d.z + 2000) * z_unit,
        k=lambda d: d.k.map({"f": "z, z", "m": "a"}),
    )
    expected = fit(data, **options).test("AdjM0 < AdjM1 < AdjM2")
    found = fit(changed, treatment="g", control="c", **options).test("AdjM[c] > AdjM[b]; AdjM[b] > AdjM[a]; AE[a] < 0")
    for part in ("type_a", "type_b", "type_c", "classical"):
        assert getattr(found, part).pvalue == pytest.approx(getattr(expected, part).pvalue, rel=1e-5)


@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame.convert_dtypes,
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda d: d.astype(object),
        lambda d: d.to_dict("list"),
    ],
)
def test_any_kind_of_table_gives_the_same_fit(data, convert):
    data = data.assign(y=data.y.mask(data.index < 3), k=data.k.mask(data.index == 5), x=data.x.mask(data.index == 9))
    fitted = fit(convert(data))
    pd.testing.assert_frame_equal(fitted.effects, fit(data.dropna()).effects)
    assert "5 were dropped for missing values (y: 3, x: 1, k: 1)" in " ".join(fitted.to_dict()["model"]["assumptions"])
    assert ost.fit_linear("y ~ C(x) + k", convert(data)).params.equals(
        ost.fit_linear("y ~ C(x) + k", data.dropna()).params
    )


def test_positions_on_unordered_labels_warn(data):
    fitted = fit(data, treatment="g")
    with pytest.warns(ost.OrderstatWarning, match="0 = a .control., 1 = b, 2 = c"):
        positional = fitted.test(ORDER)
    assert (
        fitted.test("AE[c] > AE[b] > 0").pvalue
        == positional.pvalue
        == fit(data, treatment="g", levels=list("abc")).test(ORDER).pvalue
    )


def test_unused_categories_are_reported(data):
    fitted = fit(data.assign(g=pd.Categorical(data.g, ["c", "none", "a", "b"])), treatment="g")
    assert "0 = c (control), 1 = a, 2 = b" in repr(fitted)
    assert "left out: none" in repr(fitted)


def test_labels_are_the_only_names_past_ten_levels(data):
    fitted = ost.fit_effects(data, outcome="y", treatment="site", variance="HC1")
    assert fitted.estimate("AE[12]").estimate.item() == pytest.approx(
        data.y[data.site == 12].mean() - data.y[data.site == 0].mean()
    )
    with pytest.raises(ost.HypothesisError, match="use labels"):
        fitted.estimate("AE10")


@pytest.mark.parametrize(
    ("damage", "options", "message"),
    [
        (lambda d, cell: d[~cell], {}, "x=1, k=m is empty"),
        (lambda d, cell: d[~cell | (cell.cumsum() < 2)], {}, "x=1, k=m has 1 row"),
        (lambda d, cell: d[~cell | (cell.cumsum() < 3)], {"variance": "by_cell"}, "x=1, k=m has 2 row"),
        (lambda d, cell: d[~cell | (cell.cumsum() < 3)], {"variance": "HC3"}, "x=1, k=m has 2 row"),
        (lambda d, cell: d.assign(z=d.z.mask(cell, 0.7)), {}, "x=1, k=m has a covariate, z,"),
    ],
)
def test_an_unusable_cell_blocks_only_what_needs_it(data, damage, options, message):
    data = damage(data, (data.x == 1) & (data.k == "m"))
    fitted = fit(data, **options)
    with pytest.raises(ost.DataError, match=message):
        fitted.test("AE10 > 0")
    assert fitted.effects.estimate.isna().tolist() == [True, False]
    assert fitted.estimate("AE10[k=f]").estimate.item() == pytest.approx(
        fit(data[data.k == "f"]).effects.estimate["AE10"]
    )


@pytest.mark.parametrize(
    ("damage", "options"),
    [
        (lambda d, cell: d[~cell], {}),
        (lambda d, cell: d[~cell | (cell.cumsum() < 2)], {}),
        (lambda d, cell: d[~cell | (cell.cumsum() < 3)], {"variance": "by_cell"}),
        (lambda d, cell: d[~cell | (cell.cumsum() < 3)], {"variance": "HC3"}),
        (lambda d, cell: d.assign(z=d.z.mask(cell, 3.0)), {}),
        (lambda d, cell: d.assign(z=d.z.mask(cell, 0.7)), {}),
        (lambda d, cell: d.assign(z=d.z.mask(cell, 0.7)), {"estimator": "ml"}),
    ],
)
def test_an_unusable_cell_leaves_other_effects_their_restrictions_and_null_simulation(data, damage, options):
    fitted = fit(damage(data, (data.x == 1) & (data.k == "m")), **options)
    bound = fitted.effects.estimate["AE20"] - fitted.effects.se["AE20"]
    assert fitted.restrict(f"AE20 = {bound}").estimate("AE20").estimate.item() == pytest.approx(bound)
    simulated = fitted.test(f"AE20 > {bound}", method="null-simulation", draws=600, rng=0)
    assert within(simulated.pvalue, stats.norm.sf(1), 600)


def test_an_additive_model_needs_no_full_cells(data):
    data = data.query("not (x == 1 and k == 'm')")
    assert fit(data, interactions=[]).effects.estimate["AE10"] == pytest.approx(
        smf.ols("y ~ C(x) + k + z", data).fit().params.iloc[1]
    )


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"z": 0.1}, {}, "'z' is constant"),
        ({"v": lambda d: 3 * d.z - 1}, {"continuous": ["z", "v"]}, "'v' is constant .* linear function"),
        ({"z": lambda d: d.z.astype(object).mask(d.index == 4, "high")}, {}, "'z'.*row 5 has 'high'"),
        ({"k": lambda d: d.k.mask(d.index == 4, "M")}, {}, "'k'.*differ only by case"),
        ({"k": lambda d: d.k.mask(d.index == 4, "m ")}, {}, "'k'.*differ only by case or spaces"),
        ({"y": lambda d: 2 * d.z + d.x}, {}, "'y' has no residual variance"),
        ({"y": np.nan}, {}, "No complete rows"),
        ({"y": lambda d: d.y.mask(d.index == 0)}, {"missing": "raise"}, "y: 1"),
        ({"w": -1}, {"sample_weights": "w"}, "'w'.*positive"),
        ({"site": 1}, {"cluster": "site"}, "single cluster"),
        ({}, {"outcome": "Y"}, "Did you mean 'y'"),
        ({}, {"continuous": ["y"]}, "both as outcome and as continuous"),
        ({}, {"levels": [0, 1]}, "each level"),
        ({}, {"control": 7}, "7 is not a level"),
        ({}, {"categorical": ["v"], "continuous": ["z", "w"]}, "limit"),
        ({}, {"group_weights": {"f": 0.9, "m": 0.3}}, "sum to 1"),
        ({}, {"group_weights": {"f": 1}}, "each observed category"),
        ({}, {"covariate_means": {"age": 1}}, "each continuous covariate"),
        ({}, {"interactions": ["X:K:Z"]}, "two-way"),
        ({}, {"cluster": "site", "variance": "by_cell"}, "not available with cluster"),
    ],
)
def test_bad_input_names_its_cause(data, change, options, message):
    with pytest.raises(ost.DataError, match=message):
        fit(data.assign(**change), **options)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("AE30", "Unknown name"),
        ("AE10[k=F]", "Did you mean 'f'"),
        ("AE10[zz=1]", "Did you mean 'z'"),
        ("AE[0]", "with itself"),
        ("AE10[k=f, k=m]", "twice"),
        ("AE10[z=high]", "name=number"),
    ],
)
def test_bad_names_are_explained(data, name, message):
    with pytest.raises(ost.HypothesisError, match=message):
        fit(data).estimate(name)


def test_identities_between_effects_are_recognised(data):
    assert fit(data).test("AE21 > 0; AE10 > 0; AE20 > 0; AdjM2 > AdjM1").pvalue == pytest.approx(
        fit(data).test(ORDER).pvalue
    )
    additive = fit(data, interactions=[])
    assert additive.test("AE10 > 0; AE10[k=m] > 0").pvalue == pytest.approx(additive.test("AE10 > 0").pvalue)
    with pytest.raises(ost.HypothesisError, match="does not depend"):
        additive.test("AE10 > AE10[k=m]")


def test_effect_sizes_of_a_skewed_outcome_have_the_errors_of_its_shape():
    x = np.repeat([0, 1], 100_000)
    y = x + np.random.default_rng(0).exponential(size=len(x))
    fitted = ost.fit_effects({"x": x, "y": y}, outcome="y", treatment="x", estimator="ml")
    # n Var = 2 + d^2 (kurtosis - 1) / 4 + d skewness, with a kurtosis of 9 and a skewness of 2.
    row = fitted.estimate("ES10").iloc[0]
    assert row.se == pytest.approx(np.sqrt(6 / 100_000), rel=0.03)
    for statistic in ("lr", "score"):
        assert fitted.test(f"ES10 = {row.estimate + row.se}", statistic=statistic).statistic == pytest.approx(
            1, rel=0.02
        )


@pytest.mark.parametrize("hypothesis", ["ES20 > ES10 > 0", "ES10 > ES20 > 0"])
def test_effect_sizes_ignore_a_huge_level(data, hypothesis):
    shifted = fit(data.assign(y=1e9 + data.y / 100))
    assert shifted.test(hypothesis).statistic == pytest.approx(fit(data).test(hypothesis).statistic, rel=1e-3)


def test_effect_sizes_warn_where_their_unit_is_doubtful():
    rng, x = np.random.default_rng(5), np.repeat([0, 1], 60)
    options = {"outcome": "y", "treatment": "x"}
    skewed, unequal = x + rng.lognormal(size=120), rng.normal(x, 1 + x)
    heavy = ost.fit_effects({"x": x, "y": skewed}, **options)
    pooled = ost.fit_effects({"x": x, "y": unequal}, **options, missing="fiml")
    for fitted, y, divisor, advice in ((heavy, skewed, 118, "heavy tails"), (pooled, unequal, 120, "by_cell")):
        variance = 60 * y.reshape(2, 60).var(axis=1).sum() / divisor
        assert fitted.estimate("AE10").se.item() == pytest.approx(np.sqrt(2 * variance / 60))
        with pytest.warns(ost.OrderstatWarning, match=advice):
            fitted.estimate("ES10")


def test_a_cells_coefficients_are_named_in_any_order(data):
    fit = ost.fit_effects(data, **MODEL)
    cell = data[(data.x == 1) & (data.k == "m")]
    slope, intercept = np.polyfit(cell.z - data.z.mean(), cell.y, 1)
    found = fit.estimate("Fitted[k=m,x=1]", "Slope[z, k = m, x = 1]").estimate
    assert found.tolist() == pytest.approx([intercept, slope])
    with pytest.raises(ost.HypothesisError, match=r"name one cell.*AdjM"):
        fit.estimate("Fitted[x=1]")
