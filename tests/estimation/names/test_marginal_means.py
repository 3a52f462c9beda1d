import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.miscmodels.ordinal_model import OrderedModel

import orderstat as ost
from tests.helpers import numerical_jacobian, study

pytestmark = pytest.mark.filterwarnings("ignore:The levels of")
FORMULAS = [
    "y ~ g * k + g * z",
    "y ~ 0 + g * k * z",
    "y ~ C(g, Sum) * C(k, Helmert) + np.log(w) + np.exp(z)",
    "y ~ C(g, Poly) * center(z) + I(z ** 2):k",
    "y ~ C(g, Treatment('c')) * bs(z, df=4) + standardize(w)",
    "y ~ g + cr(z, df=3, constraints='center') + z:w + binary",
]


def predicted(fitted, data, **point):
    """The mean prediction on the whole grid, by statsmodels."""
    levels = {"g": list("abc"), "k": ["f", "m"], "binary": [0, 1]}
    grid = pd.DataFrame(product(*levels.values()), columns=list(levels))
    return fitted.predict(grid.assign(**{"z": data.z.mean(), "w": data.w.mean(), **point})).mean()


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("through_statsmodels", [False, True])
def test_means_and_slopes_are_averaged_predictions(data, formula, through_statsmodels):
    fitted = smf.ols(formula, data).fit()
    fit = ost.from_statsmodels(fitted) if through_statsmodels else ost.fit_linear(formula, data)
    found = fit.estimate("Fitted[g=b]", "Fitted[c, z=0.7]", "Fitted[]", "Slope[z, g=b, z=0.7]")
    expected = [predicted(fitted, data, g="b"), predicted(fitted, data, g="c", z=0.7), predicted(fitted, data)]
    expected.append((predicted(fitted, data, g="b", z=0.7001) - predicted(fitted, data, g="b", z=0.6999)) / 0.0002)
    np.testing.assert_allclose(found.estimate, expected, rtol=1e-6)


def test_errors_and_tests_do_not_depend_on_the_coding(data):
    cells = ost.fit_linear("y ~ 0 + g:k + z + I(z^2)", data)
    other = ost.fit_linear("y ~ C(g, contr.helmert) * relevel(k, 'm') + poly(z, 2)", data)
    sizes = data.groupby(["g", "k"]).size()["a"]
    plain = ost.fit_linear("y ~ g * k", data).estimate("Fitted[a]")
    assert plain.se.item() == pytest.approx(np.sqrt(smf.ols("y ~ g * k", data).fit().scale * (1 / sizes).sum()) / 2)
    for text in ("Fitted[a] < Fitted[b] < Fitted[c]", "Slope[z, z=1] > Slope[z, z=-1]; Fitted[m] > Fitted[f]"):
        assert other.test(text).statistic == pytest.approx(cells.test(text).statistic, rel=1e-7)


def test_numeric_factors_conditions_and_steps(data):
    fit = ost.fit_linear("y ~ factor(x) + ifelse(k == 'm', z, 0) + I(w > 1.3)", data.assign(x=10.0 * data.x))
    b = fit.params.to_numpy()
    assert fit.estimate("Fitted[x=10, k=m, z=2, w=2]").estimate.item() == pytest.approx(b[0] + b[1] + 2 * b[3] + b[4])
    assert fit.estimate("Slope[z]").estimate.item() == pytest.approx(b[3] / 2)
    with pytest.raises(ost.DataError, match="kink or a jump"):
        fit.estimate("Slope[w, w=1.3]")


@pytest.mark.parametrize("through_statsmodels", [False, True])
@pytest.mark.filterwarnings("ignore:.*(singular|rank)")
def test_what_needs_an_empty_cell_is_refused_by_name(data, through_statsmodels):
    data = data[(data.g != "c") | (data.k != "m")]
    fitted = smf.ols("y ~ g * k", data).fit()
    fit = ost.from_statsmodels(fitted) if through_statsmodels else ost.fit_linear("y ~ g * k", data)
    assert fit.estimate("Fitted[c, f]").estimate.item() == pytest.approx(data.y[data.g == "c"].mean())
    with pytest.raises(ost.DataError, match=r"Fitted\[g=c\].* cannot be estimated"):
        fit.test("Fitted[g=c] > Fitted[g=a]")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("Fitted[g=d]", "no level 'd'"),
        ("Fitted[zz=1]", "Did you mean 'z'"),
        ("Fitted[g=a, b]", "names g twice"),
        ("Slope[g]", "numeric column first"),
        ("Std[q]", "a coefficient's name"),
    ],
)
def test_mistakes_in_a_name_are_explained(data, name, message):
    with pytest.raises(ost.HypothesisError, match=message):
        ost.fit_linear("y ~ g * z", data).estimate(name)


def test_a_statsmodels_design_that_cannot_be_rebuilt_is_refused(data):
    for formula in ("y ~ I(z - z.mean())", "y ~ I(x ^ 2)"):
        with pytest.raises(ost.DataError, match="cannot rebuild"):
            ost.from_statsmodels(smf.ols(formula, data).fit()).estimate("Fitted[]")
    frame = data.copy()
    fitted = smf.ols("y ~ z", frame).fit()
    before = ost.from_statsmodels(fitted)
    frame["z"] += 5
    assert before.estimate("Fitted[z=0]").estimate.item() == pytest.approx(fitted.params.iloc[0])
    assert ost.from_statsmodels(fitted).estimate("Fitted[z=0]").estimate.item() == pytest.approx(fitted.params.iloc[0])


def test_dropped_rows_and_models_without_an_intercept(data):
    data = data.assign(y=data.y.mask(data.z > 1), grade=np.digitize(data.y, [0, 1]))
    fit = pickle.loads(pickle.dumps(ost.from_statsmodels(smf.ols("y ~ z", data).fit())))
    assert fit.estimate("Fitted[]").estimate.item() == pytest.approx(data.y.mean())
    fitted = OrderedModel.from_formula("grade ~ g + z", data).fit(method="bfgs", disp=0)
    ordinal = ost.from_statsmodels(fitted)
    assert ordinal.estimate("Fitted[b] - Fitted[a]").estimate.item() == pytest.approx(fitted.params["g[T.b]"])
    assert "Fitted[b]" in ordinal.test("Fitted[b] > Fitted[a]").to_html()
    with pytest.raises(ost.HypothesisError, match="only be compared"):
        ordinal.estimate("Fitted[b]")


def standardized(cov):
    return np.linalg.solve(cov[1:, 1:], cov[1:, 0]) * np.sqrt(np.diag(cov)[1:] / cov[0, 0])


def test_standardized_errors_are_the_delta_method_on_the_covariance_matrix():
    data = study(3000)
    columns = data[["y", "z", "v"]].to_numpy()
    cov = np.cov(columns.T)
    jacobian = numerical_jacobian(lambda flat: standardized(flat.reshape(3, 3)), cov.ravel())
    normal = (np.einsum("ik,jl->ijkl", cov, cov) + np.einsum("il,jk->ijkl", cov, cov)).reshape(9, 9)
    centred = columns - columns.mean(axis=0)
    observed = np.cov(np.einsum("ni,nj->nij", centred, centred).reshape(-1, 9).T)
    contrasts = np.array([[1, 0], [0, 1], [1, -1]]) @ jacobian
    for variance, of_cov in (("pooled", normal), ("HC0", observed)):
        found = ost.fit_linear("y ~ z + v", data, variance=variance).estimate("Std[z]", "Std[v]", "Std[z] - Std[v]")
        np.testing.assert_allclose(found.estimate[:2], standardized(cov))
        np.testing.assert_allclose(found.se, np.sqrt(np.diag(contrasts @ of_cov @ contrasts.T) / 3000), rtol=1e-3)


def test_standardized_coefficients_are_free_of_units_and_work_everywhere(data):
    text = "Std[z] > Std[v]; b > a"
    fit = ost.fit_linear("y ~ z + v + g", data, cluster="site")
    rescaled = ost.fit_linear("y ~ z + v + g", data.assign(z=1e6 * data.z + 1e7), cluster="site")
    result = fit.test(text)
    assert rescaled.test(text).pvalue == pytest.approx(result.pvalue, rel=1e-5)
    assert "Std[z]" in repr(result) and len(fit.bounds(text)) == 2 and fit.compare(text).best == "H1"
    theirs = ost.from_statsmodels(smf.ols("y ~ z + v", data).fit(cov_type="HC3")).estimate("Std[z]")
    assert theirs.se.item() == pytest.approx(
        ost.fit_linear("y ~ z + v", data, variance="HC3").estimate("Std[z]").se.item()
    )
    with pytest.raises(ost.HypothesisError, match="with an intercept"):
        ost.fit_linear("y ~ 0 + g + z", data).estimate("Std[z]")


def test_slopes_are_right_at_any_scale_and_at_the_ends(data):
    skewed = ost.fit_linear("y ~ log(u)", data.assign(u=np.exp(6 * data.z)))
    for value in (1e-7, 1e-3, 1e6):
        assert skewed.estimate(f"Slope[u, u={value}]").estimate.item() == pytest.approx(skewed.params.iloc[1] / value)
    cubic = ost.fit_linear("y ~ z + I(z^2) + I(z^3)", data)
    assert cubic.estimate("Slope[z, z=0]").estimate.item() == pytest.approx(cubic.params["z"])
    at_end = f"Slope[z, z={data.z.max():.17g}]"
    np.testing.assert_allclose(
        ost.fit_linear("y ~ bs(z, df=3)", data).estimate(at_end), cubic.estimate(at_end), rtol=1e-4
    )
    with pytest.raises(ost.DataError, match="kink"):
        ost.fit_linear("y ~ abs(z)", data).estimate("Slope[z, z=0]")
