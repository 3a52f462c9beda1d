import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import orderstat as ost
from tests.helpers import numerical_jacobian

pytestmark = pytest.mark.filterwarnings("ignore:The counts vary")
RATES = {"outcome": "count", "treatment": "x", "family": "poisson", "exposure": "years"}


@pytest.fixture
def followed(data):
    years = data.w * (1 + data.x)
    return data.assign(years=years, count=np.random.default_rng(3).poisson(years * np.exp(0.2 * data.x + 0.3 * data.z)))


@pytest.mark.parametrize("variance", ["pooled", "HC0"])
def test_effects_are_average_differences_in_the_rate(followed, variance):
    covariance = "nonrobust" if variance == "pooled" else variance
    fitted = smf.glm("count ~ g * z", followed, family=sm.families.Poisson(), exposure=followed.years).fit(
        cov_type=covariance
    )

    def effect(b):
        return np.array([np.mean(np.exp(b[0] + b[2] + (b[3] + b[5]) * followed.z) - np.exp(b[0] + b[3] * followed.z))])

    jacobian = numerical_jacobian(effect, fitted.params.to_numpy())
    fit = ost.fit_effects(followed, **RATES, continuous=["z"], group_weights="fixed", variance=variance)
    expected = (
        effect(fitted.params.to_numpy())[0],
        np.sqrt(jacobian @ fitted.cov_params().to_numpy() @ jacobian.T).item(),
    )
    assert tuple(fit.effects.loc["AE20", ["estimate", "se"]]) == pytest.approx(expected, rel=1e-6)


def test_tests_do_not_depend_on_the_unit_of_exposure(followed):
    years = ost.fit_effects(followed, **RATES, variance="pooled")
    days = ost.fit_effects(followed.assign(years=365.25 * followed.years), **RATES, variance="pooled")
    totals = followed.groupby("x")[["count", "years"]].sum()
    np.testing.assert_allclose(years.adjusted_means.estimate, totals["count"] / totals.years)
    expected = totals.years * totals["count"].sum() / totals.years.sum()
    pearson = ((totals["count"] - expected) ** 2 / expected).sum()
    assert days.test("AE20 = AE10 = 0").statistic == pytest.approx(pearson, rel=1e-5)
    simulated = years.test("AE20 > AE10", method="null-simulation", draws=99, rng=1)
    assert simulated.pvalue == pytest.approx(years.test("AE20 > AE10").pvalue, abs=0.05)
    assert "count per unit of years" in repr(years)


def test_what_exposure_cannot_do_is_refused(followed):
    with pytest.raises(ost.DataError, match="exposure 0 in data row 3"):
        ost.fit_effects(followed.assign(years=followed.years.mask(followed.index == 2, 0)), **RATES)
    with pytest.raises(ost.DataError, match="family='poisson'"):
        ost.fit_effects(followed, **{**RATES, "family": "gaussian"})
    with pytest.raises(ost.HypothesisError, match="no effect size"):
        ost.fit_effects(followed, **RATES, variance="pooled").estimate("ES10")


def test_an_adjusted_mean_beyond_every_count_is_a_warning_and_hides_no_other():
    rng = np.random.default_rng(0)
    x = np.repeat([0, 1, 2], 50)
    z = rng.normal(size=150)
    data = pd.DataFrame({"x": x, "z": z, "y": rng.poisson(np.exp(0.5 * z * (x > 0) + 0.2 * x))})
    model = {"outcome": "y", "treatment": "x", "continuous": ["z"], "family": "poisson"}
    assert not ost.fit_effects(data, **model).cautions
    data.loc[0, "z"] = 300
    with pytest.warns(ost.OrderstatWarning, match="x=1 is .* extrapolated .* z = 300"):
        fit = ost.fit_effects(data, **model)
    (line,) = (line for line in str(fit).splitlines() if "AdjM0" in line)
    assert f"{smf.poisson('y ~ z', data[:50]).fit(disp=0).predict(data).mean():.3f}" in line
