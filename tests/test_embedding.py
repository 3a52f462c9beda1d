"""What another library builds on."""

import ast
import pickle
import re
import unicodedata

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import approx_fprime

import orderstat as ost
from orderstat.inference.comparing.misfit import MISFIT
from tests.helpers import ROOT

FACTORS = {"dose": ["b3", "b1", "b2"]}
NAMES = ["b1", "b2", "b3", "age"]
RNG = np.random.default_rng(1)
DATA = pd.DataFrame({"g": ["a", "b", "c"] * 40, "x": RNG.normal(size=120), "y": RNG.poisson([2, 3, 5] * 40)})
DATA["dose"] = DATA.g.map({"a": 0, "b": 10, "c": 20})


def effects():
    return ost.fit_effects(DATA, outcome="y", treatment="g", continuous=["x"])


@pytest.mark.parametrize(
    ("fit", "text", "steps", "is_linear"),
    [
        (lambda: ost.fit_linear("y ~ g * x", DATA), "increasing(g[a, b, c])", ["b - a", "c - b"], True),
        (lambda: ost.fit_linear("y ~ g + x + I(2 * x)", DATA), "b > a + 1", ["b - a - 1"], True),
        (lambda: ost.from_counts({"a": 3, "b": 8}, {"a": 20, "b": 20}), "b > a + 0.1", ["b - a - 0.1"], True),
        (lambda: ost.from_counts({"a": 3, "b": 8}, {"a": 20, "b": 20}), "b > a", ["b - a"], True),
        (lambda: ost.from_counts({"a": 3, "b": 8}, {"a": 20, "b": 20}), "a * b > 0.01", ["a * b - 0.01"], False),
        (effects, "c > b > a", ["c - b", "b - a"], False),
    ],
)
@pytest.mark.filterwarnings("ignore::orderstat.OrderstatWarning")
def test_a_compiled_hypothesis_has_the_fits_own_steps_at_its_params(fit, text, steps, is_linear):
    fit = fit()
    compiled = fit.compile(text)
    expected = fit.estimate(*steps)
    jacobian = compiled.jacobian(fit.params)
    assert compiled.names == tuple(fit.params.index)
    assert compiled.values(fit.params) == pytest.approx(expected.estimate.to_numpy())
    assert compiled.values(fit.params[::-1]) == pytest.approx(expected.estimate.to_numpy())
    assert np.diag(jacobian @ fit.cov.fillna(0) @ jacobian.T) == pytest.approx(expected.se.to_numpy() ** 2)
    elsewhere = fit.params.fillna(0).to_numpy() * 0.9
    assert compiled.jacobian(elsewhere) == pytest.approx(
        np.atleast_2d(approx_fprime(elsewhere, compiled.values)), abs=1e-5
    )
    assert (compiled.matrix is not None) == is_linear
    if is_linear:
        assert compiled.matrix @ elsewhere - compiled.rhs == pytest.approx(compiled.values(elsewhere))
    assert pickle.loads(pickle.dumps(compiled)).values(elsewhere) == pytest.approx(compiled.values(elsewhere))


def test_what_rests_on_more_than_params_is_not_compiled():
    with pytest.raises(ost.HypothesisError, match="not in params"):
        ost.fit_linear("y ~ x + dose", DATA).compile("Std[dose] > Std[x]")


def test_declared_levels_keep_their_order_whatever_their_numbers():
    compiled = ost.compile_hypothesis("increasing(dose)", NAMES, factors=FACTORS)
    assert compiled.matrix.tolist() == [[1, 0, -1, 0], [-1, 1, 0, 0]]
    assert ost.compile_hypothesis("decreasing(dose[b3, b2])", NAMES, factors=FACTORS).clauses == ("b3 > b2",)
    estimates = dict(zip(NAMES, [3, 6, 0, 1], strict=True))
    plain, declared = (ost.from_estimates(estimates, np.eye(4), factors=factors) for factors in (None, FACTORS))
    result = declared.test("increasing(dose)")
    assert result.pvalue == plain.test("b3 < b1 < b2").pvalue == plain.test(compiled).pvalue
    assert list(result.table.dose) == [tick.get_text() for tick in result.plot().get_xticklabels()] == FACTORS["dose"]
    assert declared.test("highest(dose)").candidates == ("b2",)


@pytest.mark.parametrize(
    ("factors", "text", "message"),
    [
        ({"dose": ["b1", "b9"]}, "b1 > 0", "'b9' of dose is no parameter"),
        ({"dose": "b1"}, "b1 > 0", "must be a list"),
        ({"dose": ["b1", "b1"]}, "b1 > 0", "each named once"),
        (["b1", "b2"], "b1 > 0", "must map each factor"),
        (FACTORS, "increasing(dosis)", "Did you mean 'dose'"),
        (FACTORS, "increasing(dose[b1, age])", "not a level of dose"),
        (None, "increasing(dose)", "factors="),
    ],
)
def test_faulty_factors_are_refused(factors, text, message):
    with pytest.raises(ost.OrderstatError, match=message):
        ost.compile_hypothesis(text, NAMES, factors=factors)


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("a < bb", "bb"),
        ("b / a > 1.2; c > tpo", "tpo"),  # the ratio is written anew before the rest is read
        ("b / a > 1.2; increasing(dosis)", "dosis"),
        ("a < b\nc ? b", "?"),
        (unicodedata.normalize("NFD", "é := b - a; é > zz"), "zz"),
        ("a <", ""),
    ],
)
@pytest.mark.filterwarnings("ignore::orderstat.OrderstatWarning")
def test_an_errors_span_is_the_fault_in_the_text_as_given(text, fault):
    with pytest.raises(ost.HypothesisError) as error:
        ost.fit_regression("y ~ g", DATA, family="poisson").test(text)
    start, end = pickle.loads(pickle.dumps(error.value)).span
    assert text[start:end] == fault
    assert end <= len(text)


def test_a_fault_without_a_place_has_no_span():
    with pytest.raises(ost.HypothesisError) as error:
        ost.compile_hypothesis("a > 1; a < 0", ["a"])
    assert error.value.span is None


def test_a_warning_its_caution_and_the_json_have_the_same_kind():
    with pytest.warns(ost.OrderstatWarning) as caught:
        fit = ost.fit_linear("y ~ g", DATA.assign(y=DATA.x * np.where(DATA.g == "c", 9, 1)))
    assert caught[0].message.kind == fit.cautions[0].kind == "unequal variances"
    for result in (fit, fit.test("a > c + 9"), fit.restrict("a < b"), fit.compare(["a < b"])):
        assert result.to_dict()["caution_kinds"] == [caution.kind for caution in result.cautions] != []


def test_the_manual_lists_just_the_kinds_that_exist():
    in_source = {MISFIT}
    for path in (ROOT / "orderstat").rglob("*.py"):
        text = path.read_text("utf-8")
        for node in ast.walk(ast.parse(text)) if "Caution(" in text or "warn(" in text else ():
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("Caution", "warn"):
                in_source.add(getattr(node.args[0], "value", None))
    table = (ROOT / "docs" / "building.md").read_text("utf-8").partition("| about | kind |")[2].partition("\n\n")[0]
    listed = {kind for row in table.splitlines()[2:] for kind in re.findall("`(.*?)`", row.split("|")[2])}
    assert listed == in_source - {None}


def test_the_lowest_level_is_the_label_of_the_lowest_dose():
    trends = [
        ost.fit_linear("y ~ C(dose)", DATA).trend("increasing(dose)", margin=1),
        effects().trend("0 < AE[b] < AE[c]", margin=1),
        ost.from_estimates({"none": 0, "low dose": 9}, np.eye(2)).trend("none < `low dose`"),
        ost.from_estimates({"none": 0, "low": 0}, np.eye(2)).trend("none < low"),
    ]
    assert [trend.lowest_level for trend in trends] == ["20", "c", "low dose", None]
    assert trends[0].to_dict()["lowest_level"] == "20"


def test_draws_of_a_product_give_their_own_quantiles_and_normal_ones_do_not_warn():
    draws = pd.DataFrame(
        np.random.default_rng(1).normal([0.5, 0.45, 9], [0.15, 0.2, 1], (2000, 3)), columns=list("abc")
    )
    fit = ost.from_model(draws)
    lower, upper = (draws.a * draws.b).quantile([0.025, 0.975])
    with pytest.warns(ost.OrderstatWarning, match=f"quantiles are {lower:.3g} and {upper:.3g}"):
        fit.estimate("a * b")
    with pytest.warns(ost.OrderstatWarning, match=f"fails in {(draws.a * draws.b <= 0).mean():.1%}"):
        assert [caution.kind for caution in fit.test("a * b > 0").cautions] == ["not normal"]
    fit.estimate("a - b", "exp(3 * a)", "b / a", "c * a")
    assert not fit.test("c > a > 0").cautions


def test_a_result_class_can_declare_its_factors():
    class Result:
        def __orderstat__(self):
            return {"estimates": dict(zip(NAMES, [5, 10, 0, 1], strict=True)), "cov": np.eye(4), "factors": FACTORS}

    assert ost.from_model(Result()).test("increasing(dose)").verdict == "established"
