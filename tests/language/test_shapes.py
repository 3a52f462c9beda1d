import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from click.testing import CliRunner

import orderstat as ost
from orderstat.cli import main
from orderstat.files.plans.plan_format import parse_plan
from tests.helpers import latent_study

DOSES = [0, 0.5, 1, 10]


@pytest.fixture(scope="module")
def trial():
    """Simulated."""
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"dose": np.repeat(DOSES, 30), "sex": ["f", "m"] * 60, "age": rng.normal(40, 8, 120)})
    return data.assign(y=0.4 * np.repeat(range(4), 30) + 0.02 * data.age + rng.normal(size=120))


@pytest.fixture(scope="module")
def factorial(trial):
    return ost.fit_linear("y ~ C(dose) * sex + C(dose) * age", trial)


@pytest.fixture(scope="module")
def repeated():
    population = ost.RepeatedPopulation([[0, 0, 0], [0, 0.4, 0.8]], correlation=0.5)
    data = population.draw(40, rng=2).set_axis(["group", "pre", "post", "follow-up"], axis=1)
    data["group"] = data.group.cat.rename_categories(["control", "treated"])
    return ost.fit_repeated(data, outcome=["pre", "post", "follow-up"], between=["group"])


def chain(template, levels, relation="<"):
    return f" {relation} ".join(template.format(level) for level in levels)


def assert_same(short, long):
    assert [step.estimate for step in short.steps] == pytest.approx([step.estimate for step in long.steps])
    for name in ("type_a", "type_b", "type_c", "classical"):
        ours, theirs = getattr(short, name), getattr(long, name)
        assert (ours and ours.pvalue) == pytest.approx(theirs and theirs.pvalue, rel=1e-6)


@pytest.mark.parametrize("seed", range(25))
def test_a_shape_is_its_chain(factorial, seed):
    rng = np.random.default_rng(seed)
    kind = rng.choice(["increasing", "decreasing", "concave", "convex"])
    is_curved = kind.startswith("con")
    is_listed, by_sex = (rng.random(2) < 0.5).tolist()
    levels = rng.permutation(DOSES)[: rng.integers(3, 5)] if is_listed else DOSES
    levels = sorted(levels, reverse=is_listed and by_sex) if is_curved else levels
    of, template = [
        ("", "Fitted[dose={0}{1}]"),
        (", Fitted[age=30] / 2 + 1", "(Fitted[age=30, dose={0}{1}] / 2 + 1)"),
        (", Fitted[age=50] - Slope[age]", "(Fitted[age=50, dose={0}{1}] - Slope[age, dose={0}{1}])"),
    ][rng.integers(3)]
    long = []
    for sex in (", sex=f", ", sex=m") if by_sex else ("",):
        sides = [template.format(level, sex) for level in levels]
        if is_curved:
            sides = [f"({sides[i + 1]} - {sides[i]}) / {abs(levels[i + 1] - levels[i])}" for i in range(len(sides) - 1)]
        long.append((" < " if kind in ("increasing", "convex") else " > ").join(sides))
    listed = f"[{', '.join(map(str, levels))}]" * is_listed
    text = f"{kind}(dose{listed}{of})" + " for each sex" * by_sex
    assert_same(factorial.test(text, rng=1), factorial.test("; ".join(long), rng=1))


def test_shapes_in_every_family(trial, repeated):
    means = chain("Fitted[dose={}]", DOSES)
    effects = ost.fit_effects(trial, outcome="y", treatment="dose", control=1, categorical=["sex"])
    imputed = [trial.assign(age=trial.age + shift * trial.y) for shift in (0, 0.5, 1)]
    counts = ost.from_counts({"20 mg": 9, "5 mg": 5, "100 mg": 14}, dict.fromkeys(["20 mg", "5 mg", "100 mg"], 30))
    latent = {"z": ["z1", "z2", "z3"], "y": ["y1", "y2", "y3"]}
    cases = [
        (ost.from_model(smf.ols("y ~ C(dose) + age", trial).fit()), "increasing(C(dose))", means),
        (effects, "increasing(dose)", chain("AdjM[{}]", DOSES)),
        (effects, "AE[10] > 0 for each sex", "AE[10, sex=f] > 0; AE[10, sex=m] > 0"),
        (effects, "`10` > `0` for each sex[m]", "AdjM[10, sex=m] > AdjM[0, sex=m]"),
        (
            ost.fit_effects(latent_study(), outcome="y", treatment="x", continuous=["z"], measurement=latent),
            "decreasing(x)",
            "AdjM0 > AdjM1 > AdjM2",
        ),
        (repeated, "increasing(time)", "pre < post < follow-up"),
        (
            repeated,
            "gap := treated - control; increasing(time, gap)",
            chain("{0}[treated] - {0}[control]", ["pre", "post", "`follow-up`"]),
        ),
        (repeated, "concave(time)", "post - pre > follow-up - post"),
        (
            ost.fit_correlations(trial, ["y", "age"], by="dose"),
            "decreasing(dose)",
            chain("r[y, age, dose={}]", DOSES, ">"),
        ),
        (counts, "increasing(group)", "5 mg < 20 mg < 100 mg"),
        (
            ost.pool([ost.fit_effects(each, outcome="y", treatment="dose", continuous=["age"]) for each in imputed]),
            "increasing(dose)",
            chain("AdjM[{}]", DOSES),
        ),
        (ost.pool([ost.fit_linear("y ~ C(dose) + age", each) for each in imputed]), "increasing(dose)", means),
    ]
    for fit, short, long in cases:
        assert_same(fit.test(short), fit.test(long))


def test_shapes_wherever_a_hypothesis_goes(factorial):
    long = chain("Fitted[dose={}]", DOSES)
    short = "increasing(dose)"
    assert factorial.restrict(short).params.tolist() == pytest.approx(factorial.restrict(long).params.tolist())
    assert factorial.bounds(short).lower.tolist() == pytest.approx(factorial.bounds(long).lower.tolist())
    assert factorial.trend(short).pvalue == pytest.approx(factorial.trend(long).pvalue)
    assert factorial.trend(short, control="10").control == "Fitted[dose=10]"
    weights = [factorial.compare([text], rng=1).table.weight.tolist() for text in (short, long)]
    assert weights[0] == pytest.approx(weights[1])
    given = "Slope[age, dose=0, sex=f] = Slope[age, dose=1, sex=f]"
    assert_same(
        factorial.test(short, given="Slope[age, dose=0] = Slope[age, dose=1] for each sex[f]"),
        factorial.test(long, given=given),
    )
    for population, text, written in (
        (ost.Population([0, 0.3, 0.6]), "increasing(x)", "AdjM0 < AdjM1 < AdjM2"),
        (ost.RepeatedPopulation([0, 0.2, 0.4], correlation=0.5), "increasing(time)", "t1 < t2 < t3"),
    ):
        powers = [ost.power(population, each, 45, draws=200, rng=1).table.type_a for each in (text, written)]
        assert powers[0].tolist() == pytest.approx(powers[1].tolist())


def test_a_result_remembers_its_shape(factorial, repeated):
    result = pickle.loads(pickle.dumps(factorial.test("concave(dose[0, 1, 10], Fitted[age=30]) for each sex")))
    assert result.to_dict()["shapes"] == [
        {
            "kind": "concave",
            "factor": "dose",
            "levels": ["0", "1", "10"],
            "of": "Fitted[age=30]",
            "spacing": [0, 1, 10],
            "for_each": [{"factor": "sex", "levels": ["f", "m"]}],
            "margin": 0,
        }
    ]
    assert "evenly spaced" in repeated.test("convex(time)").notes[0]


def order_of(labels, formula="y ~ g", **effects):
    """That which a shape takes, for a column with these labels."""
    data = pd.DataFrame({"g": pd.Series(labels).repeat(4).reset_index(drop=True)})
    data["y"] = np.tile([0.0, 1, 2, 4], len(labels))
    fit = ost.fit_effects(data, outcome="y", treatment="g", **effects) if effects else ost.fit_linear(formula, data)
    return fit.restrict("increasing(g)").to_dict()["shapes"][0]["levels"]


@pytest.mark.parametrize(
    "labels",
    [
        ["T2", "T10", "T11"],
        ["0.25 mg", "0.5 mg", "5 mg", "20 mg"],
        ["day -7", "day -1", "day 0", "day 14"],
        ["visit-1", "visit-2", "visit-10"],
        ["v2_week9", "v2_week10"],
        [".25 M", ".5 M"],
        ["–10 C", "–5 C", "+1 C"],
        ["1 week", "2 weeks", "12 weeks"],
        ["False", "True"],
    ],
)
def test_labels_that_differ_in_one_number_have_its_order(labels):
    assert order_of(labels[::-1]) == order_of(pd.Categorical(labels)) == labels


def test_dates_are_in_the_order_of_time():
    texts = ["2021-01-05", "2020-02-02", "2020-01-30"]
    dates = pd.to_datetime(texts)
    assert order_of(texts) == order_of(list(dates.date)) == texts[::-1]
    assert [label[:10] for label in order_of(list(dates), "y ~ C(g)")] == texts[::-1]
    assert order_of(list(dates.to_period("M")), "y ~ C(g)") == ["2020-01", "2020-02", "2021-01"]


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_dates_are_spaced_by_their_days(zone):
    dates = pd.to_datetime(["2019-12-22", "2020-01-11", "2020-01-21"]).tz_localize(zone)
    data = pd.DataFrame({"g": dates.repeat(3), "y": np.repeat([0.0, 20, 30], 3) + np.tile([-1, 0, 1], 3)})
    assert ost.fit_linear("y ~ C(g)", data).test("concave(g)").steps[0].statistic == pytest.approx(0, abs=1e-9)


def test_a_declared_order_counts():
    words = ["low", "mid", "high"]
    assert order_of(pd.Categorical(words, words)) == words
    assert order_of(pd.Categorical(["a", "b"], ordered=True)) == ["a", "b"]
    assert order_of(words, "y ~ C(g, levels=['low', 'mid', 'high'])") == words
    assert order_of(words, levels=words, control="mid") == words
    assert order_of([0, 10, 20], control=10) == ["0", "10", "20"]


@pytest.mark.parametrize(
    "labels",
    [
        ["low", "mid", "high"],
        pd.Categorical(["pre", "post"]),
        pd.Categorical(["high", "Low", "mid"], ["high", "Low", "mid"]),
        ["placebo", "5 mg", "20 mg"],
        ["6 months", "1 year"],
        ["1/2", "1/4"],
        ["01-02-2020", "02-01-2020"],
        ["dose_0_25", "dose_0_5"],
        ["0p25", "0p5"],
        ["500 mg", "1.000 mg"],
        ["v1.9", "v1.10"],
        ["1,5 mg", "1,25 mg"],
    ],
)
def test_an_order_is_never_guessed(labels):
    for options in ({}, {"control": labels[0]}):
        with pytest.raises(ost.HypothesisError, match=r"no order of their own.*g\["):
            order_of(labels, **options)


def test_two_orders_are_both_named_and_a_pilots_alphabet_is_no_order(trial):
    with pytest.raises(ost.HypothesisError, match=r"g\[T1, T2, T10\].*g\[T1, T10, T2\]"):
        order_of(pd.Categorical(["T1", "T2", "T10"], ordered=True))
    with pytest.raises(ost.HypothesisError, match=r"g\[1, 2, 12\].*g\[12, 1, 2\]"):
        order_of(pd.Categorical([12, 1, 2], [12, 1, 2], ordered=True))
    pilot = ost.Population.from_fit(ost.fit_effects(trial, outcome="y", treatment="sex"))
    with pytest.raises(ost.HypothesisError, match="no order of their own"):
        ost.power(pilot, "increasing(sex)", 50)


@pytest.mark.parametrize(
    ("text", "marked", "message"),
    [
        ("increasing(age)", "age", r"Slope\[age\] > 0.*C\(age\)"),
        ("increasing(dose); increasing(doze)", "doze", "Did you mean 'dose'"),
        ("increasing(dose[0, 2])", "dose[0, 2]", "'2' is not a level of dose"),
        ("increasing(dose[0, 0.0])", "dose[0, 0.0]", "listed twice"),
        ("concave(sex[f, m])", "sex[f, m]", "at least 3"),
        ("concave(dose[0, 10, 1])", "dose[0, 10, 1]", "order of their numbers"),
        ("increasing(dose, m - fem)", "fem", "Unknown name 'fem'"),
        ("increasing(dose, age)", "age", "one number"),
        ("increasing(dose, Fitted[dose=0])", "Fitted[dose=0]", "names dose twice"),
        ("increasing(dose, m > f)", ">", r"Write increasing\(dose\)"),
        ("increasing(dose) for each dose", "dose", "twice"),
        ("increasing(dose) for sex", "for", "for each sex"),
        ("increase(dose)", "increase", "Did you mean 'increasing'"),
        ("0 < increasing(dose)", "increasing", "whole clause"),
        ("a := b; b := a; increasing(dose, a)", "a", "in terms of itself"),
    ],
)
def test_errors_point_into_the_text_as_written(factorial, text, marked, message):
    with pytest.raises(ost.HypothesisError, match=message) as caught:
        factorial.test(text)
    line, carets = str(caught.value).splitlines()[-2:]
    assert line.strip() == text
    assert line[carets.index("^") : len(carets)] == marked


def test_the_size_is_checked_before_a_shape_is_written_out(monkeypatch):
    data = pd.DataFrame({"a": np.repeat(range(40), 40), "b": np.tile(range(40), 40), "y": np.sin(range(1600))})
    fit = ost.fit_linear("y ~ C(a) + C(b)", data)
    monkeypatch.setattr(type(fit._model.vocabulary), "mean_at", None)
    with pytest.raises(ost.HypothesisError, match="more than 1000 rows"):
        fit.test("increasing(a) for each b")


def test_the_new_words_stay_usable_as_names(trial):
    data = trial.assign(increasing=trial.age, each=trial.dose, **{"for": trial.sex == "m"})
    fit = ost.from_estimates({"increasing": 1, "for": 2, "each": 4}, np.eye(3))
    assert [step.estimate for step in fit.test("increasing < for\nfor < each\neach > 0").steps] == [1, 2, 4]
    by_for = ost.fit_linear("y ~ C(each) * `for`", data).test("increasing(each) for each for")
    assert len(by_for.steps) == 6


def test_a_label_is_its_mean_in_every_family(trial):
    names = dict(zip(DOSES, ["none", "low-dose", "A", "A+low-dose"], strict=True))
    data = trial.assign(arm=trial.dose.map(names))
    means = data.groupby("arm").y.mean()
    women = data[data.sex == "f"].groupby("arm").y.mean()
    for fit in (
        ost.fit_linear("y ~ arm * sex", data),
        ost.fit_linear("y ~ arm + sex", data),
        ost.from_model(smf.ols("y ~ arm * sex", data).fit()),
        ost.fit_effects(data, outcome="y", treatment="arm", categorical=["sex"]),
    ):
        found = fit.estimate("none", "A+low-dose - low-dose", "A / none").estimate
        assert found.tolist() == pytest.approx(
            [means["none"], means["A+low-dose"] - means["low-dose"], means["A"] / means["none"]]
        )
        assert fit.test("none < A < 5").comparisons.margin.iloc[-1] == pytest.approx(5 - means["none"])
        if len(fit.params) > 5:
            assert fit.estimate("low-dose[f]", "`low-dose`[sex=f]").estimate.tolist() == pytest.approx(
                [women["low-dose"]] * 2
            )


def test_a_number_is_the_same_label_however_it_is_written(trial):
    wide = pd.DataFrame(trial.y.to_numpy().reshape(4, 30).T, columns=DOSES).assign(sex=["f", "m"] * 15)
    for fit in (
        ost.fit_linear("y ~ C(dose) * sex", trial),
        ost.fit_linear("y ~ C(dose)", trial),
        ost.from_model(smf.ols("y ~ 0 + C(dose)", trial).fit()),
        ost.fit_effects(trial, outcome="y", treatment="dose"),
        ost.fit_repeated(wide, outcome=DOSES, between=["sex"]),
    ):
        assert fit.estimate("`1`", "`1.0`").estimate.tolist() == pytest.approx([trial.y[trial.dose == 1].mean()] * 2)
        with pytest.warns(ost.OrderstatWarning, match="also a label"):
            fit.test("0.5 < `1`")
    assert fit.estimate("`1`[m]", "1[m]").estimate.tolist() == pytest.approx([wide[1][1::2].mean()] * 2)


def test_a_new_label_takes_no_meaning_away(trial):
    data = trial.assign(arm=np.where(trial.dose > 0.5, "a", "a-b"))
    effects = ost.fit_effects(data, outcome="y", treatment="arm")
    defined = effects.test("a := AdjM1; b := AdjM0; a-b < 0")
    assert defined.steps[0].estimate == pytest.approx(-effects.effects.estimate.item())
    fit = ost.fit_linear("y ~ arm * sex + a + b", data.assign(a=data.age, b=data.dose))
    assert fit.estimate("a-b").estimate.item() == pytest.approx(fit.params["a"] - fit.params["b"])
    with pytest.raises(ost.HypothesisError, match="two things"):
        ost.fit_linear("y ~ sex", data).test("m > 0")
    with pytest.raises(ost.HypothesisError, match="two things"):  # an intercept and a marginal mean
        ost.fit_linear("y ~ 0 + arm + sex", data).test("a > m")


def test_doubtful_even_spacing_is_warned_about(trial):
    names = dict(zip(DOSES, ["placebo", "5 mg", "10 mg", "100 mg"], strict=True))
    with pytest.warns(ost.OrderstatWarning, match="evenly spaced"):
        ost.fit_linear("y ~ g", trial.assign(g=trial.dose.map(names))).restrict("concave(g[placebo, 5 mg, 100 mg])")
    gap = pd.Categorical(trial.dose.map(dict(zip(DOSES, "acde", strict=True))), list("abcde"), ordered=True)
    with pytest.warns(ost.OrderstatWarning, match="evenly spaced"):
        ost.fit_linear("y ~ g", trial.assign(g=gap)).restrict("concave(g)")


PLAN = 'format = 1\n[data]\nfile = "trial.csv"\n[model]\n{}\n[[{}]]\nhypothesis = "{}"\n'
FORMULA = 'formula = "y ~ C(dose) * sex"'
EFFECTS = 'outcome = "y"\ntreatment = "dose"\ncategorical = ["sex"]'


@pytest.mark.parametrize(
    ("model", "section", "text"),
    [
        (FORMULA, "tests", "increasing(dose) for each sex; concave(C(dose))"),
        (FORMULA, "trends", "increasing(dose)"),
        (FORMULA, "bounds", "gap := m - f; increasing(dose[0, 1], gap)"),
        (EFFECTS, "tests", "AE30 > 0 for each sex; `1`[f] > `0`[f]; AE[1, m] > 0"),
    ],
)
def test_a_plan_with_a_shape_is_checked_and_runs(trial, tmp_path, model, section, text):
    trial.to_csv(tmp_path / "trial.csv", index=False)
    (tmp_path / "plan.toml").write_text(PLAN.format(model, section, text))
    assert CliRunner().invoke(main, ["run", str(tmp_path / "plan.toml"), "--check"]).exit_code == 0
    printed = CliRunner().invoke(main, ["run", str(tmp_path / "plan.toml"), "--json"]).stdout
    assert json.loads(printed)[section][0]["hypothesis"] == text


@pytest.mark.parametrize(
    ("model", "text", "message"),
    [
        (FORMULA, "increasing(doze)", "Did you mean 'dose'"),
        (EFFECTS, "AE10 > 0 for each site", "'site' is not a factor"),
        (EFFECTS, "increasing(sex[f, m], AE1O)", "Unknown name"),
        (FORMULA, "convex(dose[0, 1])", "at least 3"),
        (f"{EFFECTS}\nlevels = [0, 5, 20]", "increasing(dose[0, 7])", "'7' is not a level"),
        (f'{EFFECTS}\ncontinuous = ["age"]', "increasing(age)", "'age' is not a factor"),
    ],
)
def test_a_plans_check_finds_a_wrong_shape(model, text, message):
    with pytest.raises(ost.HypothesisError, match=message):
        parse_plan(PLAN.format(model, "tests", text).encode(), "plan.toml")
