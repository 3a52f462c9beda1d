"""Other libraries' fits that mean something else than they seem to. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.miscmodels.ordinal_model import OrderedModel

import orderstat as ost


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    treated = np.arange(400) // 4 % 2
    unit = np.arange(400) // 4
    effects = rng.normal(size=100)[unit]
    return pd.DataFrame(
        {
            "arm": np.array(["control", "treated"])[treated],
            "treated": treated,
            "id": unit,
            "x": rng.normal(size=400),
            "cured": rng.logistic(effects + treated) > 0,
            "rating": np.array(["low", "mid", "high"])[np.digitize(rng.logistic(treated), [-0.5, 1])],
            "wide": rng.poisson(rng.gamma(0.2, 20, 400)),
            "zeros": rng.poisson(3 + 2 * treated) * (rng.random(400) < 0.9 - 0.6 * treated),
            "week": rng.geometric(0.3, 400),
        }
    )


def test_false_as_the_event_is_warned_about(data):
    def fit(outcome):
        return ost.from_model(smf.glm("y ~ arm", data.assign(y=outcome), family=sm.families.Binomial()).fit())

    coded = fit(1 * data.cured)
    assert coded.test("treated > control").verdict == "established"
    with pytest.warns(ost.OrderstatWarning, match="first level of y, 'no', as the event"):
        assert fit(np.where(data.cured, "yes", "no")).params.iloc[1] == pytest.approx(-coded.params.iloc[1])
    with pytest.warns(ost.OrderstatWarning, match="first level of y, 'False', as the event"):
        assert fit(data.cured).params.iloc[1] == pytest.approx(-coded.params.iloc[1])


@pytest.mark.filterwarnings("ignore:the endog has ordered")
def test_categories_in_the_order_of_the_alphabet_are_warned_about(data):
    def fit(dtype):
        return ost.from_model(OrderedModel(data.rating.astype(dtype), data[["treated"]]).fit(method="bfgs", disp=0))

    with pytest.warns(ost.OrderstatWarning, match="high < low < mid"):
        fit("category")
    assert "low < mid < high" in str(fit(pd.CategoricalDtype(["low", "mid", "high"], ordered=True)))


def test_the_labels_of_a_zero_inflated_model_are_said_to_be_its_count_part(data):
    of_zeros = sm.add_constant(data.treated.to_numpy())
    fit = ost.from_model(sm.ZeroInflatedPoisson.from_formula("zeros ~ arm", data, exog_infl=of_zeros).fit(disp=0))
    assert data.groupby("arm").zeros.mean().is_monotonic_decreasing
    with pytest.warns(ost.OrderstatWarning, match="count part of this model alone"):
        assert fit.test("treated > control").verdict == "established"
    assert fit.test("arm[T.treated] > 0").cautions == ()


def test_a_fixed_alpha_is_checked_against_the_data(data):
    def fit(alpha):
        return smf.glm("wide ~ arm", data, family=sm.families.NegativeBinomial(alpha=alpha)).fit()

    ratio = fit(1).pearson_chi2 / fit(1).df_resid
    with pytest.warns(ost.OrderstatWarning, match=f"vary {ratio:.1f} times.*alpha fixed at 1"):
        ost.from_model(fit(1))
    assert ost.from_model(fit(5)).cautions == ()


def test_a_mixed_model_far_from_its_optimum_is_warned_about(data):
    rng = np.random.default_rng(1)
    data = data.assign(y=rng.normal(0, 2, 100)[data.id] + rng.normal(size=400))
    model = smf.mixedlm("y ~ arm", data, groups="id")
    assert ost.from_model(model.fit()).cautions == ()
    stopped = model.fit(start_params=np.array([1.2]), method="bfgs", gtol=10)
    assert stopped.converged and stopped.llf < model.fit().llf - 1
    with pytest.warns(ost.OrderstatWarning, match=f"log-likelihood is {model.fit().llf - stopped.llf:.3g} below"):
        ost.from_model(stopped)


def test_where_phreg_departs_from_coxs_model_it_is_warned_about(data):
    def fit(ties, groups=None, **options):
        return ost.from_model(smf.phreg("week ~ arm", data, ties=ties, **options).fit(groups=groups))

    with pytest.warns(ost.OrderstatWarning, match="ignore Efron's method"):
        fit("efron", data.id)
    with pytest.warns(ost.OrderstatWarning, match="at risk at its time of entry"):
        fit("efron", entry=1.0 * (data.week > 2))
    assert fit("breslow", data.id).cautions == fit("efron", entry=0.5 * (data.week > 2)).cautions == ()


def test_marginal_means_count_frequency_weights(data):
    copies = np.where(data.x > 0, 5, 1)
    weighted = ost.from_model(smf.glm("week ~ arm + x", data, freq_weights=copies).fit())
    expanded = data.loc[data.index.repeat(copies)]
    expected = smf.ols("week ~ arm + x", expanded).fit().predict(expanded.assign(arm="control")).mean()
    assert weighted.estimate("Fitted[control]").estimate.item() == pytest.approx(expected)


def test_mixedlms_options_are_read(data):
    mixedlm = pytest.importorskip("mixedlm")
    data = data.assign(y=1 * data.cured, x=data.x.mask(data.index < 3))

    def fit(**options):
        return mixedlm.glmer("y ~ arm + x + (1 | id)", data, family=mixedlm.families.Binomial(), **options)

    with pytest.raises(ost.DataError, match="nAGQ=0 does not maximise a likelihood"):
        ost.from_model(fit(nAGQ=0))
    ours = ost.fit_regression("y ~ arm + x + (1 | id)", data, family="binomial").test("treated > control")
    excluded = ost.from_model(fit(na_action="exclude")).test("treated > control")
    assert excluded.pvalue == pytest.approx(ours.pvalue, rel=0.01)
    assert list(excluded.table.observed) == pytest.approx(list(ours.table.observed))
    assert "quadrature on 5 points" in " ".join(str(ost.from_model(fit(nAGQ=5))).split())
    with ost.errors.quietly():
        assert "holds it at 1" in " ".join(str(ost.from_model(mixedlm.glmer_nb("wide ~ arm + (1 | id)", data))).split())
