import json
import re
import sys
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import orderstat as ost
from orderstat.errors import quietly
from tests.helpers import ROOT, unit
from tests.report import examples


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def trial():
    return examples.trial()


@pytest.fixture(scope="module")
def results():
    return examples.results()


def figure_in(result, **options):
    html = result.to_html(**options)
    return ElementTree.fromstring(html[html.index("<svg") : html.index("</svg>") + 6])


def marks_in(ax):
    return [line.get_gid().split()[1] for line in ax.lines if line.get_gid()]


@pytest.mark.parametrize("name", [path.stem for path in sorted(examples.FOLDER.glob("*.txt"))])
def test_results_print_as_in_their_files(results, name):
    assert examples.printed(results[name]) == (examples.FOLDER / f"{name}.txt").read_text("utf-8")
    assert len(repr(results[name]).splitlines()) <= 25
    assert not re.search(r"\w\[|:=|gap", results[name].apa())


def test_the_table_has_the_cell_means_and_their_differences(results, trial):
    table = results["by-group"].table
    cells = trial.groupby(["sex", "dose"]).score
    error = np.sqrt(cells.var().mean() / 20) * 1.9756939  # t on 152 degrees of freedom
    assert list(zip(table.sex, table.dose.astype(int), strict=True)) == list(cells.mean().index)
    np.testing.assert_allclose(table[["lower", "upper"]], cells.mean().to_numpy()[:, None] + [-error, error], rtol=1e-7)
    np.testing.assert_allclose(table.step, cells.mean().groupby("sex").diff())
    np.testing.assert_allclose((table.step_upper - table.step).dropna(), error * np.sqrt(2), rtol=1e-7)
    written = results["by-group"].comparisons.query("written")
    assert table.dropna()[["pvalue", "status"]].values.tolist() == written[["pvalue", "status"]].values.tolist()


def test_a_chain_that_is_written_out_gets_the_table_of_its_shape(trial):
    fit = ost.fit_linear("score ~ C(dose) + age", trial)
    shape = fit.test("increasing(dose)")
    for text in ("`20` > `10` > `5` > `0`", "Fitted[5] < Fitted[10] < Fitted[20]; Fitted[0] < Fitted[5]"):
        pd.testing.assert_frame_equal(fit.test(text).table, shape.table, atol=1e-3)
    assert "falls with dose" in fit.test("increasing(dose[20, 10, 5, 0])").apa()
    assert "rises with dose (0, 5, 20)" in fit.test("increasing(dose[0, 5, 20])").apa()


def test_a_bend_is_a_change_of_slope_among_the_means(trial):
    table = ost.fit_linear("score ~ C(dose)", trial).test("concave(dose)").table
    means = trial.groupby("dose").score.mean()
    np.testing.assert_allclose(table.estimate, means)
    np.testing.assert_allclose(table.step[1:3], np.diff(np.diff(means) / np.diff(means.index)))


@pytest.mark.parametrize("centre", [0, 60])
def test_ratios_are_against_the_first_level_however_a_covariate_is_centred(trial, centre):
    data = trial.assign(age=trial.age - centre)
    for fitted, words in (
        (smf.phreg("months ~ C(dose) + age", data).fit(), "the hazard rises with dose"),
        (smf.logit("cured ~ C(dose) + age", data).fit(disp=0), "the odds of cured rise with dose"),
        (smf.glm("cured ~ C(dose) + age", data, family=sm.families.Poisson()).fit(), "the rate of cured rises"),
    ):
        result = ost.from_model(fitted).test("increasing(dose)")
        expected = np.exp(np.column_stack([fitted.params, fitted.conf_int()]))[-4:-1]
        np.testing.assert_allclose(result.table[["estimate", "lower", "upper"]], [[1, 1, 1], *expected], rtol=1e-6)
        assert words in result.apa()
        assert result.plot().get_yscale() == "log"
        if "hazard" in words:
            with pytest.raises(ost.DataError, match="Leave data out"):
                result.plot(data=data)


def test_coefficients_are_ratios_only_beside_an_intercept(trial):
    fitted = smf.logit("cured ~ dose + age", trial).fit(disp=0)
    assert ost.from_model(fitted).test("dose > 0").table.estimate.item() == pytest.approx(np.exp(fitted.params["dose"]))
    logits = sm.Logit(trial.cured, pd.get_dummies(trial.sex, dtype=float)).fit(disp=0)
    assert ost.from_model(logits).test("male < 0").table.estimate.item() == pytest.approx(logits.params["male"])


def test_the_counts_in_a_sentence_add_up():
    result = unit(**dict(zip("abcdefghij", 2.2 * np.arange(10), strict=True))).test(" < ".join("abcdefghij"))
    shown = (result.comparisons.status == "shown").sum()
    assert f"Of the 45 comparisons that the hypothesis states or implies, {shown} were significant" in result.apa()
    assert "the clearest was that j was greater than a (difference 19.8" in result.apa()
    assert "left all 9 stated steps open" in result.apa()
    assert f"and {shown - 2} more" in " ".join(repr(result).split())


def test_the_sentence_claims_only_what_is_shown():
    fit = ost.fit_effects(
        ost.datasets.therapy(), outcome="post", treatment="therapy", categorical=["gender"], continuous=["pre"]
    )
    sentence = fit.test("AE20 > AE10 > 0").apa()
    shown, left_open = re.search(r", 1 was significant (.*) The data left open whether (.*)", sentence).groups()
    assert re.findall(r"greater [^(]*", shown) == ["greater than 0 for innovative "]
    assert len(re.findall(r"greater [^(]*for conventional", left_open)) == 2
    assert "established" not in sentence


@pytest.mark.parametrize(
    ("last", "words"),
    [
        (0.8, "against the hypothesis: f was smaller than e (unadjusted p = .012)"),
        (-2, "Contrary to the hypothesis, f was smaller than e (difference -6.0"),
    ],
)
def test_a_reversed_step_is_never_passed_over(last, words):
    result = unit(a=-9, b=-6, c=-3, d=0, e=4, f=last).test("a < b < c < d < e < f")
    assert words in result.apa()
    assert re.search(r"taken alone the data go against f > e|reversed\n", repr(result))


def test_the_users_words_reach_the_sentence_and_both_figures(results):
    labels = {"score": "<i>recall</i>", "dose": "mg a day", 0: "placebo", "male": "men"}
    result = results["by-group"]
    assert "mean of <i>recall</i> rises with mg a day" in result.apa(labels=labels)
    assert {"placebo", "men", "mean of <i>recall</i>"} <= {
        element.text for element in figure_in(result, labels=labels).iter("text")
    }
    assert "<i>" not in result.to_html(labels=labels)
    ax = result.plot(labels=labels)
    assert (ax.get_xlabel(), ax.get_xticklabels()[0].get_text()) == ("mg a day", "placebo")
    with pytest.raises(ost.DataError, match="same words"):
        result.apa(labels={0: "low", 5: "low"})


def test_the_figure_has_a_line_for_each_group_and_the_raw_values(results, trial):
    ax = results["by-group"].plot(data=trial)
    means = trial.groupby(["sex", "dose"]).score.mean()
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines if len(line.get_ydata()) == 4], means.unstack())
    clouds = [collection.get_offsets()[:, 1] for collection in ax.collections if len(collection.get_offsets()) > 1]
    np.testing.assert_allclose([cloud.mean() for cloud in clouds], means)
    assert ax.figure.get_figwidth() == 3.5
    assert f"{trial.score[0]:.6f}" not in json.dumps(results["by-group"].to_dict())


def test_raw_values_of_wide_data_and_of_a_transformed_outcome(trial):
    wide = pd.DataFrame(trial.score.to_numpy().reshape(4, 40).T, columns=["t1", "t2", "t3", "t4"])
    logged = ost.fit_linear("log(score) ~ C(dose)", trial).test("increasing(dose)")
    for result, data in ((ost.fit_repeated(wide, outcome=list(wide)).test("increasing(time)"), wide), (logged, trial)):
        clouds = [
            collection.get_offsets()[:, 1]
            for collection in result.plot(data=data).collections
            if len(collection.get_offsets()) > 1
        ]
        np.testing.assert_allclose([cloud.mean() for cloud in clouds], result.table.estimate)


def test_no_step_is_left_out_of_a_figure(trial):
    nine = unit(**dict(zip("abcdef", [0, 0, 0, 9, 9, -9], strict=True))).test("(a, b, c) < (d, e, f)")
    data = trial.assign(g=np.arange(160) % 6)
    along = ost.fit_linear("age ~ C(g)", data).test("(`0`, `1`, `2`) < (`3`, `4`, `5`)")
    for result in (nine, along):
        statuses = sorted(result.comparisons.status)
        assert sorted(marks_in(result.plot())) == statuses
        badges = [title.text for title in figure_in(result).iter("title")]
        assert len(badges) == 9 + len(set(statuses))  # with the legend's


@pytest.mark.parametrize(
    "hypothesis",
    [
        "a < b < c",
        "a = b = c",
        "a < (b, c)",
        "abs(b - a) < 1",
        "0 < z < 1",
        "z / (b - a) > 0; c = a",
        "Fitted[z=0] < Fitted[z=1]",
        "a[z=0] < b[z=1]; c > 1",
        "concave(g[a, b, c]); z > 0",
        ost.Constraints([0, 1, -1, 0]),
    ],
)
def test_every_kind_of_hypothesis_can_be_shown(data, hypothesis):
    result = ost.fit_linear("y ~ g + z", data).test(hypothesis)
    assert "nan" not in result.to_html().split("<svg")[1].split("</svg>")[0]
    assert len(marks_in(result.plot())) >= len(result.steps) == result.table.expected.count()
    assert " y" in result.apa() and "Fitted" not in result.apa()
    plt.gcf().canvas.draw()


def test_the_page_is_the_screen_with_its_figure_and_then_the_details(results, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    html = results["by-group"].to_html()
    assert html.index('class="lead') < html.index("<svg") < html.index("<table") < html.index("<details>")
    assert html.index("<details>") < html.index("Type A:")


def test_rows_that_were_left_out_are_counted_on_the_screen(trial):
    result = ost.fit_linear("score ~ C(dose)", trial.assign(score=trial.score.mask(trial.index < 2))).test("`0` < `5`")
    assert "2 were dropped" in " ".join(repr(result).split())


def test_a_test_saved_without_an_overview_keeps_its_table_and_figure():
    saved = ost.load_result(ROOT / "tests" / "files" / "format-1" / "0.2.0" / "test.json")
    data = saved.to_dict()
    assert "overview" not in data
    for node in (node for node in data["order"]["nodes"] if not node["constant"]):
        assert f"{node['estimate']:.2f}" in repr(saved)
    assert len(list(figure_in(saved).iter("title"))) >= len(data["steps"])


def test_a_bend_under_a_log_link_is_said_to_be_on_that_scale():
    rates = np.array([10, 40, 100, 200])
    data = pd.DataFrame({"dose": np.repeat(range(4), 20), "y": np.repeat(rates, 20) + np.tile([-1, 1], 40)})
    result = ost.fit_regression("y ~ C(dose)", data, family="poisson").test("concave(dose)")
    assert "is concave in dose on the log scale" in result.apa()
    np.testing.assert_allclose(result.table.step[1:3], np.diff(np.log(rates), 2), rtol=1e-6)


def test_an_inverse_link_is_named(trial):
    fit = ost.fit_regression("score ~ C(dose)", trial, family="gamma", link="inverse")
    result = fit.test("decreasing(dose, Fitted[])")
    assert "the inverse of the mean of score falls with dose" in result.apa()


def test_a_trends_steps_run_from_its_control(trial):
    trend = ost.fit_linear("score ~ C(dose)", trial).trend("increasing(dose)", control="20")
    means = trial.groupby("dose").score.mean()
    np.testing.assert_allclose(trend.table.step[:3], means.iloc[:3] - means[20])
    assert "lies below that for dose 20" in trend.apa() and "falls" not in trend.apa()


def test_no_step_is_shown_that_its_exact_test_denies():
    fit = ost.from_counts({"a": 0, "b": 3}, {"a": 6, "b": 6})  # Fisher's test gives .091
    assert fit.test("a < b").comparisons.status.item() == "shown"
    for text in ("a < b", "a > b"):
        assert fit.test(text, errors="permutation", rng=1).comparisons.status.item() == "open"


def test_a_cell_has_one_point_however_it_is_written(trial):
    fit = ost.fit_linear("score ~ C(dose) * sex", trial)
    result = fit.test("increasing(dose) for each sex; female > male for each dose")
    assert (len(result.to_dict()["overview"]["points"]), result.table.expected.count()) == (8, 10)
    assert "rises with dose, for each sex, and is greater for dose 0 (female) than for dose 0 (male)" in result.apa()


def test_a_narrow_interval_beside_wide_ones_keeps_a_digit():
    data = {"g": np.repeat(list("abc"), 4), "y": np.r_[1.2, 1.3, 1.3, 1.4, 0, 100, 400, 900, 500, 900, 1500, 2000]}
    with quietly():
        assert "1.30 [1.19, 1.41]" in " ".join(
            str(ost.fit_linear("y ~ g", data, variance="HC3").test("a < b < c")).split()
        )


def test_a_supported_rise_says_what_rises():
    wide = ost.RepeatedPopulation([[2, 1, 0], [2, 2, 1]], correlation=0.9).draw(200, rng=1)
    result = ost.fit_repeated(wide, outcome=["t1", "t2", "t3"], between=["group"]).test("increasing(time, g2 - g1)")
    assert result.verdict == "supported"
    assert "some rise in the group g2 − group g1 difference with time" in " ".join(str(result).split())


def test_a_ratio_near_one_keeps_its_digits(trial):
    fitted = smf.logit("cured ~ dose", trial.assign(dose=1000 * trial.dose)).fit(disp=0)
    assert f"{np.exp(fitted.params['dose']):.6f}" in ost.from_model(fitted).test("dose > 0").apa()


def test_a_sentence_says_when_implied_comparisons_were_not_tested():
    names = [f"m{index}" for index in range(17)]
    assert "too many to test" in unit(**dict.fromkeys(names, 0)).test(" < ".join(names)).apa()


def test_infinite_ratios_are_not_given_as_numbers(trial):
    with pytest.warns(ost.OrderstatWarning, match="perfectly for dose=0"):
        fit = ost.fit_regression(
            "cured ~ C(dose)", trial.assign(cured=trial.cured * (trial.dose > 0)), family="binomial"
        )
    odds = trial.groupby("dose").cured.mean().pipe(lambda share: share / (1 - share))
    np.testing.assert_allclose(
        fit.test("increasing(dose)").table.estimate, [np.nan, *odds.iloc[1:] / odds[5]], rtol=1e-6
    )


def test_each_of_two_factors_has_ratios_against_its_own_first_level():
    table = {"dose": [0, 1, 0, 1], "age": [20, 20, 60, 60], "y": [100, 200, 300, 600]}
    fit = ost.fit_regression("y ~ C(dose) + C(age)", table, family="poisson")
    result = fit.test("increasing(dose); increasing(age)")
    assert result.table["estimate"].tolist() == pytest.approx([1, 2, 1, 3])
    assert "against age 20 was 3.00" in result.apa()
