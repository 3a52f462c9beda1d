"""Planning a regression, against closed forms and against whole fits."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import orderstat as ost
from orderstat.planning.populations import analysis_of
from tests.validation.planning import DESIGNS

ARMS = {"arm": ["control", "treated"], "y": [0, 0.6]}
SCHOOLS = "y ~ arm + (1 | school)"
RISES = "treated > control"


def schools(**changes):
    return ost.RegressionPopulation(SCHOOLS, ARMS, **{"random": {"school": 0.4}, "replicates": 20, **changes})


def doses(cured=(0.2, 0.3, 0.45), **options):
    return ost.RegressionPopulation("y ~ C(dose)", {"dose": [0, 10, 20], "y": cured}, family="binomial", **options)


def t_power(effect, variance, df):
    return stats.nct.sf(stats.t.isf(0.05, df), df, effect / np.sqrt(variance))


def expected_error_and_df(population, n, difference):
    fit = analysis_of(population, {"estimate": difference}, "simulation").ideal_near(n)[0]
    return fit.estimate(difference).se.item(), fit.test(f"{difference} > 0").steps[0].df


def test_clusters_have_the_power_of_a_t_test_of_their_means():
    found = ost.power(schools(), RISES, n=[6, 10], draws=100_000, rng=1).table
    assert list(found.type_a) == pytest.approx([t_power(0.6, 4 * 0.21 / n, n - 2) for n in (6, 10)], abs=0.005)
    assert list(found.method) == ["simulation"] * 2


def test_the_sample_size_is_the_first_whose_t_test_has_the_power():
    wanted = next(n for n in range(4, 100, 2) if t_power(0.6, 4 * 0.21 / n, n - 2) >= 0.8)
    assert ost.sample_size(schools(), RISES, rng=1).n == wanted


def test_people_by_items_have_the_error_and_the_df_of_the_mean_squares():
    people, items = 12, 8
    population = ost.RegressionPopulation(
        "y ~ arm + (1 | id) + (1 | id:arm) + (1 | arm:item)",
        ARMS,
        within="arm",
        units={"item": items},
        random={"id": 1, "id:arm": 0.3, "item": 0.5},
    )
    # Clark's quasi-F: people by arm, plus items, less the residual.
    squares = np.array([1 + items * 0.09, 1 + people * 0.25, -1])
    dfs = np.array([people - 1, 2 * (items - 1), 2 * (people - 1) * (items - 1)])
    wanted = np.sqrt(2 * squares.sum() / (people * items)), squares.sum() ** 2 / (squares**2 / dfs).sum()
    assert expected_error_and_df(population, people, "treated - control") == pytest.approx(wanted, rel=0.005)


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
@pytest.mark.parametrize("n", [9, 90_000])
def test_random_slopes_have_the_error_and_the_df_of_the_peoples_own_slopes(n, unit):
    weeks = np.arange(5.0)
    population = ost.RegressionPopulation(
        "y ~ week + (1 + week | id)",
        {"week": weeks / unit, "y": 0.3 * weeks},
        within="week",
        random={"id": [[1, 0.1 * unit], [0.1 * unit, 0.25 * unit**2]]},
    )
    error, df = expected_error_and_df(population, n, "week")
    assert error == pytest.approx(unit * np.sqrt((0.25 + 1 / 10) / n), rel=1e-6)
    assert df == pytest.approx(n - 1, rel=0.005)


def test_nested_classes_are_new_in_each_school_and_leave_the_schools_df():
    population = ost.RegressionPopulation(
        "y ~ arm + (1 | school / room)", ARMS, units={"room": 3}, replicates=4, random={"school": 0.5, "room": 30}
    )
    assert population.draw(6, rng=1).room.nunique() == 18
    wanted = np.sqrt(4 * (0.25 + 900 / 3 + 1 / 12) / 6), 4
    assert expected_error_and_df(population, 6, "treated - control") == pytest.approx(wanted, rel=0.005)


def test_two_proportions_have_the_exact_power_of_the_score_test_also_without_events():
    size, chances = 30, (0.02, 0.2)
    low, high = np.meshgrid(np.arange(size + 1), np.arange(size + 1))
    pooled = (low + high) / (2 * size)
    rejects = high - low > stats.norm.isf(0.05) * np.sqrt(2 * size * pooled * (1 - pooled))
    exact = (stats.binom.pmf(low, size, chances[0]) * stats.binom.pmf(high, size, chances[1]))[rejects].sum()
    population = ost.RegressionPopulation("y ~ arm", {**ARMS, "y": chances}, family="binomial")
    found = ost.power(population, RISES, n=2 * size, statistic="score", rng=1)
    assert (found.power, found.method) == (pytest.approx(exact, abs=3 * found.mc_error), "refit")


def test_a_large_survival_trial_has_schoenfelds_power():
    population = ost.RegressionPopulation("Surv(y, died) ~ arm", {**ARMS, "y": [10, 11]}, follow_up=12, dropout=0.3)
    hazards, lost = np.log(2) / np.array([10, 11]), -np.log(0.7) / 12
    events = 2000 * hazards / (hazards + lost) * (1 - np.exp(-12 * (hazards + lost)))
    wanted = stats.norm.cdf(np.log(1.1) / np.sqrt((1 / events).sum()) - stats.norm.isf(0.05))
    assert ost.power(population, "treated < control", n=4000, rng=1).power == pytest.approx(wanted, abs=0.015)
    assert population.draw(4000, rng=1).died.sum() == pytest.approx(events.sum(), rel=0.05)


def test_very_rare_categories_and_events_have_the_power_of_two_poisson_counts():
    wanted = stats.norm.cdf(0.2 / np.sqrt(1 / 200 + 1 / (200 * np.exp(0.2))) - stats.norm.isf(0.05))
    medians = np.log(2) / 2e-4 / np.exp([0, 0.2])
    for population in (
        ost.RegressionPopulation(
            "y ~ arm", {**ARMS, "y": [0, 0.2]}, family="ordinal", categories=[0.9998, 1.4e-4, 6e-5]
        ),
        ost.RegressionPopulation("Surv(y, died) ~ arm", {**ARMS, "y": medians}, follow_up=1),
    ):
        assert ost.power(population, RISES, n=2_000_000, rng=1).power == pytest.approx(wanted, abs=0.015)


def test_the_information_of_strong_hazards_is_that_of_a_large_fit():
    expected = {"arm": ["control", "treated"] * 2, "site": list("aabb"), "y": [1, 5, 4, 20]}
    population = ost.RegressionPopulation("Surv(y, died) ~ arm + strata(site)", expected)
    fitted = ost.fit_regression(population.formula, population.draw(20_000, rng=1)).estimate("treated - control")
    assert expected_error_and_df(population, 20_000, "treated - control")[0] == pytest.approx(
        fitted.se.item(), rel=0.01
    )


def test_a_size_that_is_too_small_for_the_model_is_explained():
    found = ost.power(schools(), RISES, n=2, rng=1)
    assert found.power == 0
    assert "a mean of its own" in found.cautions[-1]


def test_a_pilots_units_are_those_of_its_first_term_also_where_their_labels_are_reused():
    data = schools().draw(10, rng=1).assign(school=lambda table: table.school % 5)
    population = ost.RegressionPopulation.from_fit(ost.fit_regression("y ~ arm + (1 | arm:school)", data))
    assert population.draw(12, rng=1).groupby(["arm", "school"], observed=True).size().tolist() == [20] * 12


def test_a_pilots_robust_errors_are_said_not_to_carry_over():
    pilot = ost.fit_regression("y ~ arm", schools().draw(4, rng=1), variance="HC3")
    found = ost.power(ost.RegressionPopulation.from_fit(pilot), RISES, n=20, draws=2, rng=1)
    assert "equally in all groups" in found.cautions[1]
    assert "a linear regression, y ~ arm, with HC3 errors" in found.apa()


@pytest.mark.parametrize(
    "name",
    ["normal, a line through bent means", "Poisson, 20 events", "gamma, 20 rows", "ordinal, 40 rows", "Cox, 20 events"],
)
def test_a_batch_of_studies_gets_the_decisions_and_errors_of_single_fits(name):
    design = DESIGNS[name]
    population = design.population
    options = {"hypothesis": design.hypothesis, "estimate": "x" if "line" in name else "b - a", "alpha": 0.02}
    analysis = analysis_of(population, options, "refit")
    batch = analysis.replicate(design.n, np.random.default_rng(1), 12)
    truth, rng = population._truth, np.random.default_rng(1)
    rows = truth.design.draw(design.n, rng)
    drawn = truth.distribution.draw(truth.predictor_of(rows), truth.trials[rows.origin], 12, rng)
    singles = [analysis._of_whole_study(truth.table(rows, outcome), rng) for outcome in zip(*drawn, strict=True)]
    np.testing.assert_allclose(batch, singles, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize(
    ("name", "is_refitted"),
    [
        ("8 clusters", False),
        ("8 clusters, a variance of 0", True),
        ("binary, 8 clusters", True),
        ("Cox, 20 events", True),
        ("Cox, dropout, 1:3", False),
    ],
)
def test_whole_studies_are_fitted_where_the_fast_way_is_off(name, is_refitted):
    design = DESIGNS[name]
    chosen, forced = (
        analysis_of(design.population, {"hypothesis": design.hypothesis}, how) for how in ("simulation", "refit")
    )
    assert (chosen.workload(design.n).is_refitted, forced.workload(design.n).is_refitted) == (is_refitted, True)


def test_dropout_and_covariates_are_drawn_as_they_were_described():
    population = ost.RegressionPopulation(
        "y ~ week + age + mood + (1 | id)",
        {"week": [0, 1, 4], "y": [5, 5, 5]},
        within=["week", "mood"],
        random={"id": 0},
        covariates={"age": {"mean": 50, "sd": 10, "slope": 0.2}, "mood": {"slope": 0}},
        dropout=0.6,
    )
    data = population.draw(20_000, rng=1)
    assert list(data.week.value_counts().sort_index() / 20_000) == pytest.approx([1, 0.4**0.25, 0.4], abs=0.01)
    assert data.groupby("id")[["age", "mood"]].nunique().max().to_dict() == {"age": 1, "mood": 3}
    found = data.age.mean(), data.age.std(), data.y.mean(), data.y.std()
    assert found == pytest.approx((50, 10, 5, np.sqrt(5)), rel=0.02)


def test_williams_test_of_one_dose_is_the_t_test_in_every_kind_of_population():
    wanted = t_power(0.6 - 0.1, 4 / 40, 38)
    populations = {
        "AE10 > 0": ost.Population([0, 0.6]),
        "control < treated": ost.RegressionPopulation("y ~ arm", ARMS),
        "g1 < g2": ost.RepeatedPopulation([[0, 0], [0.6, 0.6]], np.sqrt(4 / 3), correlation=0.5),
    }
    for hypothesis, population in populations.items():
        found = ost.power(population, hypothesis, n=40, test="trend", margin=0.1, rng=1)
        assert found.power == found.table.trend.item() == pytest.approx(wanted, abs=0.015)
        assert "Williams' trend test, with a margin of 0.1," in found.apa()


def test_williams_test_holds_its_level_in_planning():
    found = ost.power(ost.Population([0] * 4, shares=[2, 1, 3, 1]), "0 < AE10 < AE20 < AE30", 14, test="trend", rng=1)
    assert found.power == pytest.approx(0.05, abs=0.006)
    assert "rate of false claims" in found.cautions[0]


@pytest.mark.parametrize("options", [{}, {"variance": "by_cell"}])
def test_a_batch_decides_williams_test_as_single_fits_do(options):
    population, hypothesis = ost.Population([0, 0.4, 0.6], shares=[2, 1, 1]), "0 < AE10 < AE20"
    analysis = analysis_of(population, {"hypothesis": hypothesis, "test": "trend", "margin": 0.1, **options}, "exact")
    for seed in range(3):
        fit = analysis._fitted(population.draw(40, rng=seed))
        pvalue = fit.trend(hypothesis, margin=0.1).pvalue
        for alpha, rejects in ((pvalue + 0.002, 1), (pvalue - 0.002, 0)):
            analysis.targets._alpha = alpha
            assert analysis.targets.results(fit._model.estimates, None).item() == rejects


def test_every_step_with_a_margin_is_planned_by_type_c():
    found = ost.power(schools(), "treated > control - 0.2", n=8, claim="every", draws=40_000, rng=1)
    assert found.power == found.type_c == pytest.approx(t_power(0.8, 4 * 0.21 / 8, 6), abs=0.008)


def test_a_pilot_gives_back_its_estimates_with_the_effects_replaced():
    rng = np.random.default_rng(0)
    source = ost.RegressionPopulation(
        "y ~ arm * week + (1 + week | id) + (1 | item)",
        {"arm": np.repeat(["a", "b"], 3), "week": [0, 1, 2] * 2, "y": [0, 0, 0, 0, 1, 2]},
        within="week",
        units={"item": 5},
        random={"id": [[4, 1], [1, 1]], "item": 1},
    )
    data = (
        source.draw(20, rng=1).sample(frac=0.9, random_state=rng).assign(pre=lambda table: rng.normal(size=len(table)))
    )
    pilot = ost.fit_regression("y - pre ~ arm * week + (1 + week | id) + (1 | item)", data)
    population = ost.RegressionPopulation.from_fit(pilot, effects={"arm[T.b]:week": 0.25})
    drawn = population.draw(1500, rng=1)
    again = ost.fit_regression(population.formula, drawn)
    assert (drawn.id.nunique(), drawn.item.nunique()) == (1500, 5)
    assert again.params.iloc[2:].tolist() == pytest.approx([pilot.params["week"], 0.25], abs=0.12)
    for before, after in zip(*(fit.to_dict()["model"]["components"] for fit in (pilot, again)), strict=True):
        if before["unit"] != "item":
            assert [after["sd"], *after["correlations"]] == pytest.approx(
                [before["sd"], *before["correlations"]], rel=0.1
            )
    assert "pilot" in ost.power(population, "arm[T.b]:week > 0", n=40, draws=2, rng=1).cautions[0]


def test_a_pilots_table_of_frequencies_is_that_of_its_rows():
    table = pd.DataFrame({"dose": [0, 0, 10, 10, 20, 20], "y": [0, 1] * 3, "count": [32, 8, 28, 12, 22, 18]})
    pilot = ost.fit_regression("y ~ C(dose)", table, family="binomial", frequencies="count")
    taken, stated = (
        ost.power(population, "increasing(dose)", n=150, draws=500, rng=1)
        for population in (ost.RegressionPopulation.from_fit(pilot), doses())
    )
    assert taken.power == pytest.approx(stated.power, abs=0.005)
    assert "noisy" in str(taken)
    assert "noisy" in taken.apa()


def test_printing_shows_the_rows_the_units_and_the_intraclass_correlation():
    text = " ".join(str(schools()).split())
    assert "n counts units of school" in text
    assert "20 rows for each unit of school, within which no predictor varies" in text
    assert f"intraclass correlation of {0.16 / 1.16:.3f}" in text
    binary = ost.RegressionPopulation(
        SCHOOLS, {"arm": ["<b>", "c"], "y": [0.2, 0.3]}, family="binomial", random={"school": 1}, within="arm"
    )
    assert f"intraclass correlation of {1 / (1 + np.pi**2 / 3):.3f}" in binary._repr_html_()
    assert "within which arm varies" in binary._repr_html_()
    assert "<b>" not in binary._repr_html_()


def test_values_against_the_hypothesis_or_the_formula_are_said_to_be():
    assert "violates" in ost.power(doses([0.3, 0.2, 0.45]), "increasing(dose)", n=300, draws=10, rng=1).cautions[0]
    line = ost.RegressionPopulation("y ~ x", {"x": [0, 1, 2], "y": [0, 1, 1]})
    assert "cannot reproduce" in ost.power(line, "Slope[x] > 0", n=30, draws=10, rng=1).cautions[0]
    with pytest.raises(ost.DataError, match="does not grow"):
        ost.sample_size(doses([0.3, 0.3, 0.2]), "increasing(dose)", test="trend")


def test_a_search_that_too_few_items_defeat_names_them():
    population = ost.RegressionPopulation(
        "y ~ arm + (1 | id) + (1 | arm:item)",
        ARMS,
        within="arm",
        units={"item": 4},
        replicates=50,
        random={"id": 1, "item": 1},
    )
    with pytest.raises(ost.DataError, match=r"about 0\.[12]\d, since they all share the same 8 units of arm:item"):
        ost.sample_size(population, RISES, rng=1)


def test_a_simulation_study_resumes_and_does_not_depend_on_its_workers(tmp_path):
    analyses = {"own": {"estimate": "treated - control"}, "naive": {"formula": "y ~ arm", "hypothesis": RISES}}
    arguments = (schools(), analyses, 8)
    first = ost.simulate_study(*arguments, replications=4, rng=1, checkpoint=tmp_path)
    assert first.truth[0] == pytest.approx(0.6)
    pd.testing.assert_frame_equal(ost.simulate_study(*arguments, replications=4, rng=1, n_jobs=2), first)
    pd.testing.assert_frame_equal(ost.simulate_study(*arguments, replications=4, rng=1, checkpoint=tmp_path), first)
    ost.simulate_study(schools(random={"school": 0.5}), analyses, 8, replications=4, rng=1, checkpoint=tmp_path)
    assert len(list(tmp_path.glob("cell-*"))) == 4


def test_a_comparison_is_planned_as_for_the_same_groups_without_a_formula():
    groups = ost.RegressionPopulation("y ~ g", {"g": list("abc"), "y": [0, 0.3, 0.6]})
    found = ost.power(groups, "a < b < c", n=90, weight=0.8, rng=1)
    wanted = ost.power(ost.Population([0, 0.3, 0.6]), "AE20 > AE10 > 0", n=90, weight=0.8, rng=1)
    assert found.power == pytest.approx(wanted.power, abs=0.02)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: doses([20, 30, 45]), "probability of 20.*write 30% as 0.3"),
        (lambda: doses(sd=2), "sd belongs to a normal outcome"),
        (lambda: doses(dispersion=2), "has no dispersion"),
        (lambda: doses(within="dose"), "has no units"),
        (lambda: doses(covariates={"z": {"slope": 1}}), "z is not in the formula"),
        (lambda: doses(["20%", "30%", "40%"]), "such as 0.2 for 20%"),
        (lambda: ost.RegressionPopulation("y ~ arm", {**ARMS, "n": [10, 30]}), "'n', which the formula does not use"),
        (
            lambda: ost.RegressionPopulation(
                "y ~ arm + z", {**ARMS, "y": [0.2, 0.4]}, family="binomial", link="log", covariates={"z": {"slope": 1}}
            ),
            "probability above 1",
        ),
        (lambda: schools(random=None), "random term of school has no variance"),
        (lambda: schools(random={"school": 1, "room": 1}), "no such random term"),
        (lambda: schools(random={"school": -1}), "0 or more"),
        (lambda: schools(replicates=1), "would have a single row"),
        (lambda: schools(within="arms"), "Did you mean 'arm'"),
        (lambda: schools(units={"school": 10}), "n is their number"),
        (lambda: schools(dropout=20), "such as 0.2"),
        (lambda: schools(dropout=0.2), "over time"),
        (lambda: schools(shares=[1, 2, 3]), "one for each of control, treated"),
        (lambda: schools().draw(9), "multiple of 2, such as 8 or 10"),
        (lambda: ost.power(schools(), RISES, n=9), "multiple of 2, such as 8 or 10"),
        (lambda: ost.power(schools(), RISES, n=9, weight=0.8), "multiple of 2, such as 8 or 10"),
        (lambda: ost.power(schools(), RISES, n=8, statistic="lr"), "needs a likelihood"),
        (lambda: ost.power(schools(), RISES, n=8, margin=1), "belongs to test='trend'"),
        (lambda: ost.power(schools(), RISES, n=8, test="trend", claim="every"), "does not apply"),
        (lambda: ost.RegressionPopulation("y ~ arm", {"arm": list("aba"), "y": [0, 1, 2]}), "arm=a twice"),
        (lambda: ost.RegressionPopulation("y ~ arm + age", ARMS), "uses age.*covariates"),
        (lambda: ost.RegressionPopulation("score ~ arm", ARMS), "needs a column 'score'"),
        (lambda: ost.RegressionPopulation("sqrt(y) ~ arm", ARMS), "cannot be drawn"),
        (lambda: ost.RegressionPopulation("y ~ arm", {**ARMS, "y": [1, 2]}, family="gamma"), "needs a dispersion"),
        (
            lambda: ost.RegressionPopulation("y ~ arm", {**ARMS, "y": [2, 3]}, family="ordinal", categories=[0.5, 0.5]),
            "one of those must be 0",
        ),
        (
            lambda: ost.RegressionPopulation("y ~ arm + (arm | id)", ARMS, within="arm", random={"id": 1}),
            r"are Intercept and arm\[T.treated\]",
        ),
        (
            lambda: ost.RegressionPopulation(
                "y ~ arm + (arm | id)", ARMS, within="arm", random={"id": [[1, 2], [2, 1]]}
            ),
            "no covariance matrix",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(make, message):
    with pytest.raises(ost.DataError, match=message):
        make()


def test_each_allocation_is_described_by_its_own_way_of_drawing():
    expected = {"g": ["a", "b"], "y": [0.3, 0.4]}
    population = ost.RegressionPopulation("y ~ g + z", expected, family="binomial", covariates={"z": {"slope": 0.3}})
    result = ost.power(population, "b > a", 3000, allocation=[[1, 99], [1, 1]], draws=10, rng=1).to_dict()
    assert [row["method"] == "refit" for row in result["table"]] == [True, False]
    reverse = ost.power(population, "b > a", 3000, allocation=[[1, 1], [1, 99]], draws=10, rng=1).to_dict()
    assert result["method"] == reverse["method"] != "refit"
