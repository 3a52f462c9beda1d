"""What labels mean in a model with a link. The data are simulated, and each model has its groups' plain means."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import orderstat as ost


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    level = np.arange(900) % 3
    mean = np.array([10, 15, 17])[level]
    return pd.DataFrame(
        {
            "g": np.array(list("abc"))[level],
            "dose": level,
            "s": np.where(np.arange(900) % 2, "f", "m"),
            "count": rng.poisson(mean),
            "amount": rng.gamma(20, mean / 20),
            "ill": 1 * (rng.random(900) < mean / 40),
        }
    )


LOG_SCALE = {
    "poisson": lambda data, terms: ost.fit_regression(f"count ~ {terms}", data, family="poisson"),
    "statsmodels": lambda data, terms: ost.from_model(smf.poisson(f"count ~ {terms}", data).fit(disp=0)),
    "log(y)": lambda data, terms: ost.fit_linear(f"log(count) ~ {terms}", data),
}


@pytest.mark.parametrize("terms", ["g", "0 + g", "g * s", "0 + g + s"])
@pytest.mark.parametrize("model", LOG_SCALE)
def test_a_ratio_or_multiple_of_labels_is_of_the_means(data, model, terms):
    """The ratio of the means is 1.5, and that of their logarithms 1.18."""
    fit = LOG_SCALE[model](data, terms)
    means = stats.gmean if model == "log(y)" else np.mean
    ratio = means(data["count"][data.g == "b"]) / means(data["count"][data.g == "a"])
    assert fit.estimate("b / a").estimate.item() == pytest.approx(ratio, rel=1e-3 if "*" in terms else 1e-6)
    for text in ("b / a < 1.3", "b < 1.3 * a", "b - 1.3 * a < 0", "r := b / a; r < 1.3", "(b - a) / a < 0.3"):
        result = fit.test(text)
        assert (result.verdict, result.cautions) == ("contradicted", ()), text


def test_the_ratio_agrees_with_fit_effects(data):
    by_formula = ost.fit_regression("count ~ g", data, family="poisson", variance="pooled")
    by_effects = ost.fit_effects(data, outcome="count", treatment="g", family="poisson", variance="pooled")
    assert by_formula.test("b / a > 1.45").pvalue == pytest.approx(by_effects.test("b / a > 1.45").pvalue, rel=1e-4)


def test_differences_and_what_the_user_transforms_stay_on_the_links_scale(data):
    fit = LOG_SCALE["poisson"](data, "g")
    a, b, c = np.log(data.groupby("g")["count"].mean())
    found = fit.estimate("b - a", "(c - b) / (b - a)", "exp(b) / exp(a)", "2 * b - a - c").estimate
    assert list(found) == pytest.approx([b - a, (c - b) / (b - a), np.exp(b - a), 2 * b - a - c])
    assert fit.test("b / a > 1.2; c - b > 0.05").steps[1].estimate == pytest.approx(c - b - 0.05)


def test_a_ratio_of_logits_is_refused_with_two_texts_that_work(data):
    fit = ost.fit_regression("ill ~ g", data, family="binomial")
    with pytest.raises(ost.HypothesisError) as refusal:
        fit.test("b / a > 1")
    odds_ratio, risk_ratio = "exp(b - a)", "Response[g=b] / Response[g=a]"
    assert f"{odds_ratio} for the odds ratio, or {risk_ratio} for" in " ".join(str(refusal.value).split())
    a, b, _ = data.groupby("g").ill.mean()
    assert list(fit.estimate(odds_ratio, risk_ratio).estimate) == pytest.approx([b / (1 - b) / (a / (1 - a)), b / a])


def test_a_ratio_of_logarithms_to_another_base_is_refused(data):
    with pytest.raises(ost.HypothesisError, match="their difference, b - a"):
        ost.fit_linear("log10(count) ~ g", data).test("b / a > 1")


def test_a_label_against_a_constant_and_a_ratio_of_fitted_values_warn(data):
    fit = LOG_SCALE["poisson"](data, "g")
    with pytest.warns(ost.OrderstatWarning, match=r"log scale.*Write Response\[g=b\]"):
        assert fit.test("b > 12").verdict == "contradicted"
    assert fit.test("Response[g=b] > 12").verdict == "established"
    assert fit.test("Fitted[g=b] > 2").cautions == ()
    with pytest.warns(ost.OrderstatWarning, match="Fitted.* is on the log scale"):
        assert fit.test("Fitted[b] / Fitted[a] < 1.3").verdict == "established"


@pytest.mark.filterwarnings("ignore:The InversePower link")
@pytest.mark.parametrize("library", ["orderstat", "statsmodels"])
def test_under_an_inverse_link_labels_rise_with_the_means(data, library):
    def fit(terms):
        if library == "orderstat":
            return ost.fit_regression(f"amount ~ {terms}", data, family="gamma", link="inverse")
        return ost.from_model(smf.glm(f"amount ~ {terms}", data, family=sm.families.Gamma()).fit())

    a, b, c = data.groupby("g").amount.mean()
    by_label, by_dose = fit("g"), fit("C(dose)")
    for result in (by_label.test("a < b < c"), by_dose.test("increasing(dose)"), by_dose.test("`0` < `1` < `2`")):
        assert result.verdict == "established"
        assert result.type_a.statistic == pytest.approx(by_label.test("Fitted[a] > Fitted[b] > Fitted[c]").statistic)
        assert list(result.table.estimate) == pytest.approx([a, b, c])
    assert by_label.estimate("b - a").estimate.item() == pytest.approx(1 / a - 1 / b)
    assert by_label.estimate("1 / b").estimate.item() == pytest.approx(b)
    assert by_dose.test("concave(dose)").verdict == "established"
    assert by_dose.trend("increasing(dose)").pvalue < 1e-6
    with pytest.raises(ost.HypothesisError, match=r"Write Response\[g=b\]"):
        by_label.test("b > a > 5")


def test_a_label_of_two_factors_is_told_to_name_its_factor(data):
    fit = ost.fit_linear("count ~ C(dose) + C(ill)", data)
    with pytest.raises(ost.HypothesisError, match=r"Fitted\[dose=1\] or Fitted\[ill=1\]"):
        fit.test("`2` > `1`")
    peer = smf.ols("count ~ C(dose) + C(ill)", data).fit().t_test("C(dose)[T.2] - C(dose)[T.1]")
    assert fit.test("`2` > Fitted[dose=1]").steps[0].statistic == pytest.approx(peer.tvalue.item())


def test_noon_is_not_sorted_after_the_afternoon(data):
    fit = ost.fit_linear("count ~ hour", data.assign(hour=np.array(["12 pm", "2 pm", "4 pm"])[data.dose]))
    with pytest.raises(ost.HypothesisError, match="no order of their own"):
        fit.test("increasing(hour)")
    assert fit.test("increasing(hour[12 pm, 2 pm, 4 pm])").verdict == "established"


def test_pooled_fits_read_labels_in_the_same_way(data):
    parts = [data.assign(count=data["count"] + (data.index % 3 == 1) * shift) for shift in (0, 1, 2)]
    pooled = ost.pool([LOG_SCALE["poisson"](part, "g") for part in parts])
    means = pd.concat(parts).groupby("g")["count"].mean()
    assert pooled.estimate("b / a").estimate.item() == pytest.approx(means["b"] / means["a"])
    with ost.errors.quietly():
        assert pooled.test("b > 1.1 * a").verdict == "established"


@pytest.mark.parametrize("model", ["poisson", "log(y)"])
def test_a_band_of_multiples_says_that_its_type_a_test_means_nothing(data, model):
    fit = LOG_SCALE[model](data, "g")
    with ost.errors.quietly():
        assert "null of zeros" in {caution.kind for caution in fit.test("b < c < 1.3 * b").cautions}
    assert fit.test("1 < c / b < 1.3").type_a is None


def test_an_average_with_rounded_weights_is_warned_about(data):
    fit = LOG_SCALE["poisson"](data, "g")
    with pytest.warns(ost.OrderstatWarning, match="nearly cancel"):
        fit.test("c > 0.333 * a + 0.666 * b")
    assert fit.test("c > (a + 2 * b) / 3").cautions == ()


def test_only_the_log_of_one_column_has_an_arbitrary_origin(data):
    with pytest.raises(ost.HypothesisError, match="logarithmic scale"):
        ost.fit_linear("I(100 * log(count)) ~ g", data).estimate("b / a")
    changes = np.log(data["count"] / data.amount).groupby(data.g).mean()
    with ost.errors.quietly():  # the denominator may be 0
        found = ost.fit_linear("log(count / amount) ~ g", data).estimate("b / a").estimate.item()
    assert found == pytest.approx(changes["b"] / changes["a"])
