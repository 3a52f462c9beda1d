"""Peaks and winners, against SciPy's Dunnett and t tests."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import orderstat as ost
from tests.generated import reports

pytestmark = pytest.mark.filterwarnings("ignore::orderstat.OrderstatWarning")


def groups(means, size=5, seed=0):
    dose = np.repeat(range(len(means)), size)
    return pd.DataFrame({"dose": dose, "y": np.array(means)[dose] + np.random.default_rng(seed).normal(size=len(dose))})


def fitted(means, **options):
    return ost.fit_linear("y ~ C(dose)", groups(means, **options))


def test_a_peak_has_the_larger_of_two_dunnett_pvalues():
    data = groups([0, 1.5, 2, 1.5, 0.3], size=3)
    fit = ost.fit_linear("y ~ C(dose)", data)
    means, error = data.groupby("dose").y.mean().to_numpy(), fit.estimate("`1` - `0`").se.item()
    shape = (np.eye(3) + 1) / 2
    ends = [(means[1:4].max() - means[end]) / error for end in (0, 4)]
    wanted = [1 - stats.multivariate_t.cdf([t] * 3, shape=shape, df=10, maxpts=10**5, random_state=0) for t in ends]
    result = fit.test("peak(dose)")
    assert [step.pvalue for step in result.steps] == pytest.approx(wanted, abs=5e-4)
    assert result.pvalue == max(step.pvalue for step in result.steps)
    assert ost.fit_linear("-y ~ C(dose)", data).test("valley(dose)").pvalue == pytest.approx(result.pvalue)


def test_a_peak_is_contradicted_only_if_every_umbrella_is():
    fit = fitted([0, 3, 0, 3, 0], size=20)
    umbrellas = ["`0` < `1` > `2` > `3` > `4`", "`0` < `1` < `2` > `3` > `4`", "`0` < `1` < `2` < `3` > `4`"]
    result = fit.test("peak(dose)")
    assert result.type_b.pvalue == pytest.approx(
        max(fit.test(text).type_b.pvalue for text in umbrellas), rel=1e-6, abs=0
    )
    assert result.verdict == "contradicted"
    assert "does lie inside" in " ".join(str(result).split())


def test_the_winner_has_the_two_sided_pvalue_of_its_smallest_standardized_lead():
    fit = ost.from_counts({"a": 50, "b": 62, "c": 2}, {"a": 100, "b": 100, "c": 4})
    # The tiny group is further behind than a, but less surely.
    wanted = stats.chi2_contingency([[62, 38], [2, 2]], correction=False).pvalue
    result = fit.test("highest(group)", statistic="score")
    assert (result.pvalue, result.steps[0].clause) == (pytest.approx(wanted), "b > c")

    data = groups([0, 1.5])
    two = ost.fit_linear("y ~ C(dose)", data)
    wanted = stats.ttest_ind(data.y[:5], data.y[5:]).pvalue
    assert [two.test(f"{word}(dose)").pvalue for word in ("highest", "lowest")] == pytest.approx([wanted] * 2)


def test_the_candidates_are_the_levels_that_dunnetts_test_does_not_exclude():
    data = groups([0, 0.9, 1.4, 1.6, 1.6], size=8)
    samples = [rows.y for _, rows in data.groupby("dose")]
    beaten = [
        stats.dunnett(*samples[:level], *samples[level + 1 :], control=samples[level], alternative="greater", rng=0)
        for level in range(5)
    ]
    wanted = tuple(str(level) for level in range(5) if beaten[level].pvalue.min() > 0.05)
    assert 1 < len(wanted) < 5
    assert ost.fit_linear("y ~ C(dose)", data).test("highest(dose)").candidates == wanted


def test_a_level_is_the_only_candidate_only_if_it_is_established():
    fit = ost.from_counts({"a": 40, "b": 53}, {"a": 100, "b": 100})
    result = fit.test("highest(group)")
    assert (0.05 < result.pvalue < 0.1, result.candidates) == (True, ("a", "b"))


def test_listed_levels_an_expression_and_groups_reduce_to_their_own_tests():
    data = pd.concat([groups([0, 2, 0.5, 9], seed=1).assign(sex="f"), groups([0, 1.5, 0, 9], seed=2).assign(sex="m")])
    fit = ost.fit_linear("y ~ C(dose) * sex", data)
    alone = [fit.test(f"peak(dose[0, 1, 2], {sex})") for sex in "fm"]
    both = fit.test("peak(dose[0, 1, 2]) for each sex")
    assert both.pvalue == pytest.approx(max(result.pvalue for result in alone))
    assert both.candidates == {("f",): alone[0].candidates, ("m",): alone[1].candidates}
    written = fit.test("f[dose=0] - m[dose=0] < f[dose=1] - m[dose=1] > f[dose=2] - m[dose=2]")
    assert fit.test("d := f - m; peak(dose[0, 1, 2], d)").pvalue == pytest.approx(written.type_c.pvalue)
    reports.check_saved_copy(both)


def test_under_an_inverse_link_the_highest_is_that_of_the_means():
    data = groups([0, 1, 0.2], size=40).assign(y=lambda table: np.exp(table.y))
    fit = ost.fit_regression("y ~ C(dose)", data, family="gamma", link="inverse")
    assert fit.test("highest(dose)").candidates == ("1",)
    assert fit.test("peak(dose)").verdict == "established"


def test_a_compared_peak_is_the_union_of_its_umbrellas():
    fit = fitted([0, 1, 1, 0])
    peak = fit.compare(["peak(dose)"], criterion="bf").table.iloc[0]
    parts = fit.compare(["`0` < `1` > `2` > `3`", "`0` < `1` < `2` > `3`"], criterion="bf").table.iloc[:2]
    assert [peak.fit, peak.complexity] == pytest.approx([parts.fit.sum(), 6 / 24], rel=1e-3)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda fit: fit.restrict("peak(dose)"), "name the level, as in 'a < b > c'"),
        (lambda fit: fit.trend("valley(dose)"), "name the level, as in 'a > b < c'"),
        (lambda fit: fit.bounds("highest(dose)"), r"name the level, as in 'a > \(b, c\)'"),
        (lambda fit: fit.compare(["lowest(dose)"]), r"name the level, as in 'a < \(b, c\)'"),
        (lambda fit: fit.test("peak(dose); `1` > 0"), "is a whole hypothesis"),
        (lambda fit: fit.test("peak(dose[0, 1])"), "at least 3 levels"),
        (lambda fit: fit.test("peak(dose, margin=1)"), "A margin belongs to"),
        (lambda fit: fit.test("peak(dose)", errors="wild"), "no null simulation"),
        (lambda fit: fit.test("peak(dose)", given="`0` = `1`"), "Leave given out"),
    ],
)
def test_where_an_extreme_cannot_be_used_the_error_says_what_to_write(use, message):
    with pytest.raises(ost.OrderstatError, match=message):
        use(fitted([0, 1, 0]))


def test_a_plan_corrects_peaks_and_winners_with_its_other_tests(tmp_path):
    groups([0, 1.7, 0], size=6).to_csv(tmp_path / "data.csv", index=False)
    texts = ["peak(dose)", "highest(dose)", "increasing(dose[0, 1])"]
    (tmp_path / "plan.toml").write_text(
        'format = 1\ncorrection = "holm"\ndata = { file = "data.csv" }\nmodel = { formula = "y ~ C(dose)" }\n'
        + "".join(f"[[tests]]\nhypothesis = {json.dumps(text)}\n" for text in texts)
    )
    saved = ost.run_plan(tmp_path / "plan.toml")
    peak, winner, _ = saved.to_dict()["tests"]
    assert winner["adjusted"]["type_c"] >= winner["pvalue"] == pytest.approx(2 * peak["pvalue"])
    assert peak["adjusted"]["type_c"] >= 2 * peak["pvalue"]
    assert "Holm" in str(saved)
    assert "Dunnett" in saved.details()


def test_planning_a_winner_or_a_peak_has_the_power_of_its_t_tests():
    two = ost.RegressionPopulation("y ~ g", {"g": ["a", "b"], "y": [0, 1]})
    wanted = stats.nct.sf(stats.t.isf(0.025, 10), 10, np.sqrt(3))
    assert ost.power(two, "highest(g)", 12, draws=40_000, rng=1).power == pytest.approx(wanted, abs=0.008)
    three = ost.Population([0, 1, 0.2])
    peak, steps = (ost.power(three, text, 30, rng=1) for text in ("peak(x)", "AE10 > 0; AE10 > AE20"))
    assert peak.power == pytest.approx(steps.type_c, abs=0.001)
    assert "highest at an inner level" in peak.apa()
