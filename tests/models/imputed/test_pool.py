import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.imputation import mice

import orderstat as ost
from tests.helpers import MODEL, study


def imputations(count=5):
    data = study(200)
    rng = np.random.default_rng(1)
    gaps = rng.random((2, len(data))) < 0.3
    return [
        data.assign(z=data.z + gaps[0] * rng.normal(0, 0.6, 200), y=data.y + gaps[1] * rng.normal(0, 1, 200))
        for _ in range(count)
    ]


def by_hand(fits, name):
    rows = [fit.estimate(name).iloc[0] for fit in fits]
    between = (1 + 1 / len(rows)) * np.var([row.estimate for row in rows], ddof=1)
    total = np.mean([row.se**2 for row in rows]) + between
    complete = np.mean([fit.test(f"{name} > 0").steps[0].df for fit in fits])
    if np.isinf(complete):
        complete = fits[0].nobs - 12  # the binary outcome's model has two coefficients in each of six cells
    observed = complete * (1 - 2 / (complete + 3)) * (1 - between / total)
    df = 1 / ((between / total) ** 2 / (len(rows) - 1) + 1 / observed)
    mean = np.mean([row.estimate for row in rows])
    return mean, np.sqrt(total), 2 * stats.t.sf(abs(mean) / np.sqrt(total), df)


@pytest.mark.filterwarnings("ignore::orderstat.OrderstatWarning")
@pytest.mark.parametrize(
    ("fit", "names"),
    [
        (lambda d: ost.fit_effects(d, **MODEL), ["AE10", "AE21", "AE[2, k=m, z=1]", "ES20", "AdjM1 - AdjM0"]),
        (lambda d: ost.fit_effects(d, **MODEL, variance="by_cell", group_weights="fixed"), ["AE20"]),
        (lambda d: ost.fit_effects(d, **{**MODEL, "outcome": "binary"}, family="binomial"), ["AE10"]),
        (lambda d: ost.fit_linear("y ~ g + z + v", d, cluster="site"), ["b - a", "Fitted[b]", "Std[z] - Std[v]"]),
        (
            lambda d: ost.fit_repeated(d, outcome=["y", "v"], between=["g"], continuous=["z"]),
            ["Fitted[y, a, z=1] - v[a]"],
        ),
    ],
)
def test_every_name_follows_rubins_rules(fit, names):
    fits = [fit(data) for data in imputations()]
    found = pickle.loads(pickle.dumps(ost.pool(fits))).estimate(*names)[["estimate", "se", "pvalue"]]
    np.testing.assert_allclose(found, [by_hand(fits, name) for name in names], rtol=1e-6)


def test_a_glm_has_the_degrees_of_freedom_of_mice():
    fits = [sm.GLM.from_formula("binary ~ z + v", each[:40], family=sm.families.Binomial()) for each in imputations()]
    pooled = ost.pool([each.fit() for each in fits])
    # mice 3.15: summary(pool(...))
    np.testing.assert_allclose(pooled.estimate("z", "v").pvalue, [0.261716918, 0.282298501], rtol=1e-4)
    assert pooled.test("z > 0").steps[0].df == pytest.approx(26.1664333, rel=1e-4)


def test_a_pooled_fit_can_do_everything():
    pooled = ost.pool(ost.fit_effects(data, **MODEL) for data in imputations())
    order = "AE20 > AE10 > 0"
    result = pooled.test(order)
    assert pooled.test("AdjM2 > AdjM1 > AdjM0; AE20 > 0; AE21 > 0").pvalue == pytest.approx(result.pvalue)
    assert pooled.test(order, method="null-simulation", rng=1).type_b.pvalue == pytest.approx(
        result.type_b.pvalue, abs=0.04
    )
    assert pooled.restrict("AE10 = AE20").estimate("AE20 - AE10").estimate.item() == pytest.approx(0, abs=1e-9)
    assert (
        len(pooled.bounds(order, implied=True)) == 3 and pooled.compare(order, criterion="bf").best == "unconstrained"
    )
    assert "5 imputations" in result.to_html() and "AE20" in repr(pooled)
    with pytest.raises(ost.DataError, match="needs a likelihood"):
        pooled.test(order, statistic="lr")


def test_correlations_are_pooled_on_fishers_scale():
    pooled = ost.pool([ost.fit_correlations(data, ["y", "z"]) for data in imputations()])
    z = np.arctanh([data.y.corr(data.z) for data in imputations()])
    row = pooled.estimate("r[z, y]").iloc[0]
    assert row.estimate == pytest.approx(np.tanh(z.mean()))
    assert row.statistic == pytest.approx(z.mean() / np.sqrt(1 / 197 + 1.2 * z.var(ddof=1)))


def test_statsmodels_mice_results(data):
    incomplete = data[["y", "z", "v"]].assign(z=data.z.mask(data.index % 4 == 0))
    results = mice.MICE("y ~ z + v", sm.OLS, mice.MICEData(incomplete), n_skip=1).fit(1, 4)  # any draws will do
    pooled = ost.pool(results)
    np.testing.assert_allclose(pooled.params, results.params)
    np.testing.assert_allclose(pooled.cov, results.cov_params())
    np.testing.assert_allclose(pooled.estimate("Slope[z]"), pooled.estimate("z"), rtol=1e-6)


def test_what_one_imputation_cannot_estimate_is_refused():
    sets = imputations()
    sets[2] = sets[2].assign(k=sets[2].k.mask(sets[2].g == "c", "f"))
    pooled = ost.pool([ost.fit_linear("y ~ g * k", data) for data in sets])
    expected = np.mean([data[data.g == "a"].groupby("k").y.mean()["f"] for data in sets])
    assert pooled.estimate("Fitted[a, f]").estimate.item() == pytest.approx(expected)
    assert np.isfinite(pooled.estimate("Fitted[a]").estimate.item())
    with pytest.raises(ost.DataError, match="Imputation 3"):
        pooled.estimate("Fitted[c]")


def test_fits_that_do_not_belong_together_are_refused(data):
    first = ost.fit_linear("y ~ g + z", data)
    reordered = [ost.fit_effects(data, **MODEL, control=control) for control in (0, 1)]
    for fits, message in [
        ([first, ost.fit_linear("y ~ g + v", data)], "different names: only one has v, z"),
        ([first, ost.fit_linear("v ~ g + z", data)], "fit 2 of 'v'"),
        (reordered, "different"),
        ([first], "2 to 1,000"),
        (first, "a list of fits"),
        ([data, data], "not a DataFrame"),
    ]:
        with pytest.raises(ost.DataError, match=message):
            ost.pool(fits)
    with pytest.warns(ost.OrderstatWarning, match="same estimates"):
        ost.pool([first, first])
    with pytest.warns(ost.OrderstatWarning, match="from 200 to 240 observations"):
        ost.pool([first, ost.fit_linear("y ~ g + z", data[:200])])


def test_pooled_counts_take_the_f_bar_test_by_name():
    fits = [ost.from_counts({"a": 8 + more, "b": 12}, {"a": 40, "b": 40}) for more in range(4)]
    pooled = ost.pool(fits)
    assert pooled.test("a < b", statistic="fbar").pvalue == pytest.approx(pooled.test("a < b").pvalue)
    assert pooled.test("a < b", statistic="fbar").pvalue > pooled.test("a < b", statistic="wald").pvalue
