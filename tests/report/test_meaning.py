"""A result says what it compared. All data are simulated."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import orderstat as ost


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    level = np.repeat([0, 1, 2], [60, 90, 150])
    years = rng.uniform(1, 4, 300)
    trials = rng.integers(5, 20, 300)
    return pd.DataFrame(
        {
            "g": np.array(list("abc"))[level],
            "s": np.where(rng.random(300) < 0.7, "f", "m"),
            "x": rng.normal(size=300),
            "id": np.arange(300) % 30,
            "y": rng.normal(5 + level / 3),
            "ill": 1 * (rng.random(300) < 0.3 + 0.1 * level),
            "years": years,
            "visits": rng.poisson(years * (1 + level / 4)),
            "total": trials,
            "yes": rng.binomial(trials, 0.3 + 0.05 * level),
            "copies": rng.integers(1, 4, 300),
        }
    )


def said(result):
    return " ".join(str(result).split())


def effects(data, outcome, **options):
    return ost.fit_effects(data, outcome=outcome, treatment="g", categorical=["s"], **options)


OBSERVED = {
    "linear": (lambda d: ost.fit_linear("y ~ g + s + x", d), "y", None, None),
    "effects": (lambda d: effects(d, "y"), "y", None, None),
    "mixed": (lambda d: ost.fit_regression("y ~ g + (1 | id)", d), "y", None, None),
    "binary": (lambda d: ost.fit_regression("ill ~ g + x", d, family="binomial"), "ill", None, None),
    "table": (
        lambda d: ost.fit_regression("cbind(yes, total - yes) ~ g", d, family="binomial"),
        "yes",
        "total",
        "total",
    ),
    "rates": (
        lambda d: ost.fit_regression("visits ~ g + offset(log(years))", d, family="poisson"),
        "visits",
        "years",
        None,
    ),
    "effects of rates": (lambda d: effects(d, "visits", family="poisson", exposure="years"), "visits", "years", None),
    "statsmodels": (lambda d: ost.from_model(smf.ols("y ~ g + x", d).fit()), "y", None, None),
    "statsmodels' rates": (
        lambda d: ost.from_model(smf.glm("visits ~ g", d, family=sm.families.Poisson(), exposure=d.years).fit()),
        "visits",
        "years",
        None,
    ),
}


@pytest.mark.parametrize("model", OBSERVED)
def test_the_table_has_each_levels_size_and_plain_value(data, model):
    fit, outcome, divisor, size = OBSERVED[model]
    sums = data.assign(rows=1).groupby("g").sum(numeric_only=True)
    table = fit(data).test("a < b < c").table
    assert list(table.n) == list(sums[size or "rows"])
    assert list(table.observed) == pytest.approx(list(sums[outcome] / sums[divisor or "rows"]))


def test_frequencies_count_and_a_cox_model_shows_its_events(data):
    table = ost.fit_linear("y ~ g * s", data, frequencies="copies").test("a < b < c for each s").table
    cells = data.loc[data.index.repeat(data.copies)].groupby(["s", "g"]).y
    assert list(table.n) == list(cells.size()) and list(table.observed) == pytest.approx(list(cells.mean()))
    result = ost.fit_regression("Surv(years, ill) ~ g", data).test("a < b < c")
    assert list(result.table.observed) == list(data.groupby("g").ill.sum())
    assert "g n events hazard ratio" in said(result)


def test_repeated_measures_count_people():
    data = ost.RepeatedPopulation([[0, 1, 2], [0, 2, 4]], correlation=0.5).draw(40, rng=0)
    fit = ost.fit_repeated(data, outcome=["t1", "t2", "t3"], between=["group"])
    by_time = fit.test("increasing(time)").table
    assert list(by_time.n) == [40] * 3 and list(by_time.observed) == pytest.approx(
        list(data[["t1", "t2", "t3"]].mean())
    )
    assert list(fit.test("increasing(group)").table.n) == [20, 20]


def test_the_screen_prints_the_observed_value_only_where_it_is_not_the_estimate(data):
    assert "g n mean 95% interval" in said(ost.fit_linear("y ~ g", data).test("a < b"))
    assert "g n observed mean 95% interval" in said(
        ost.fit_linear("y ~ g + high", data.assign(high=data.y > 6)).test("a < b")
    )


def test_a_probability_says_for_whom_it_holds(data):
    result = ost.fit_regression("ill ~ g + s + x + (1 | id)", data, family="binomial").test("Response[a] < 0.5")
    sentence = (
        "Each probability is for a typical unit of id, whose random effects are 0, with the levels of s weighted "
        "equally, at the mean of x."
    )
    assert sentence in said(result) and sentence in result.apa()
    assert "Each" not in ost.fit_regression("ill ~ g", data, family="binomial").test("Response[a] < 0.5").apa()


@pytest.mark.parametrize(
    ("left", "family", "event"),
    [
        ("ill", "binomial", "ill = 1"),
        ("s == 'm'", "binomial", "s == 'm'"),
        ("cbind(yes, total - yes)", "binomial", "what yes counts"),
        ("Surv(years, ill == 0)", "gaussian", "ill == 0"),
    ],
)
def test_the_event_is_named(data, left, family, event):
    fit = ost.fit_regression(f"{left} ~ g", data, family=family)
    assert f"The event is {event}." in said(fit) and f"the event is {event};" in said(fit.test("a < b"))


SLIPS = {
    "Surv(years, CNSR) ~ g": ({}, "Surv(years, ill == 0) ~ g"),
    "visits ~ g + offset(years)": ({"family": "poisson"}, "visits ~ g + offset(log(years))"),
    "cbind(yes, total) ~ g": ({"family": "binomial"}, "cbind(yes, total - yes) ~ g"),
}


@pytest.mark.parametrize("formula", SLIPS)
def test_the_advice_on_a_column_in_the_wrong_role_gives_what_was_meant_or_keeps_what_was_written(data, formula):
    options, meant = SLIPS[formula]
    data = data.assign(CNSR=data.ill)
    with pytest.warns(ost.OrderstatWarning):
        fit = ost.fit_regression(formula, data, **options)
    (caution,) = (caution for caution in fit.cautions if caution.kind == "column in the wrong role")
    slip = re.search(r"CNSR|offset\(years\)|cbind\(yes, total\)", formula)[0]
    for advice, expected in zip(re.findall(r"write (.*?)[;.]", caution), (None, fit), strict=True):
        with ost.errors.quietly():
            followed = ost.fit_regression(formula.replace(slip, advice), data, **options)
        expected = expected or ost.fit_regression(meant, data, **options)
        assert list(followed.params) == pytest.approx(list(expected.params))
        assert all(caution.kind != "column in the wrong role" for caution in followed.cautions)


@pytest.mark.parametrize(
    ("name", "warns"), [("seTE", True), ("se_g", True), ("SE", True), ("dose", False), ("v", False)]
)
def test_a_name_of_standard_errors_is_doubted_as_variances(data, name, warns):
    with ost.errors.quietly():
        fit = ost.fit_regression("y ~ g", data.assign(**{name: data.years / 3}), sampling_variance=name)
    assert any(name in caution for caution in fit.cautions) == warns


def test_an_ordinal_fit_lists_its_categories_and_doubts_a_non_answer(data):
    labels = ["never", "often", "always", "Don't know"]
    data = data.assign(answer=pd.Categorical.from_codes(data.id % 4, labels, ordered=True))
    with pytest.warns(ost.OrderstatWarning, match="Don't know.* counts as the highest category"):
        ost.fit_regression("answer ~ g", data, family="ordinal")
    with pytest.warns(ost.OrderstatWarning, match="'9' counts as the highest category"):
        ost.fit_regression("code ~ g", data.assign(code=np.array([1, 2, 3, 9])[data.id % 4]), family="ordinal")
    known = ost.fit_regression("answer ~ g", data[data.id % 4 < 3], family="ordinal")
    assert "The categories are never < often < always." in said(known)


def test_means_that_are_not_available_have_a_reason(data):
    result = ost.fit_linear("y ~ g + C(id)", data, cluster="id").test("a < b < c")
    assert result.table.estimate.isna().all() and result.table.step.notna().sum() == 2
    assert re.search(r"not available \(n/a\)\. .*cluster", said(result))


def test_a_caution_from_before_the_model_is_issued_once_and_kept(data):
    data = data.assign(g=data.g.mask(data.index < 20, "a."))
    with pytest.warns(ost.OrderstatWarning) as issued:
        fit = ost.fit_regression("y ~ g", data)
    assert [str(warning.message) for warning in issued] == list(fit.cautions)
    assert {warning.filename for warning in issued} == {__file__}
    assert pickle.loads(pickle.dumps(fit)).cautions[0].kind == "near-identical labels"
    assert type(fit.to_dict()["cautions"][0]) is str


def test_advice_quotes_a_name_with_spaces(data):
    data = data.assign(**{"person years": data.years})
    with ost.errors.quietly():
        fit = ost.fit_regression("visits ~ g + offset(`person years`)", data, family="poisson")
    assert any("offset(log(`person years`))" in caution for caution in fit.cautions)
