import numpy as np
import pytest

import orderstat as ost
from tests.helpers import MODEL


@pytest.mark.parametrize(
    ("formula", "theirs", "ours"),
    [
        ("y ~ 0 + g", "gb - ga", "b - a"),
        ("y ~ g * k", "gb:km + km:gc + gc.km", "g[T.b]:k[T.m] + 2 * g[T.c]:k[T.m]"),
        ("y ~ z * v", "z.v + .Intercept. + (Intercept)", "z:v + 2 * Intercept"),
        ("y ~ factor(x) * z", "factor(x)2 + x1:z + factor.x.1", "factor(x)[T.2] + factor(x)[T.1]:z + factor(x)[T.1]"),
        ("y ~ C(k, Treatment('m'))", "kf", "C(k, Treatment('m'))[T.f]"),
        ("y ~ g + z", "Std[gb]", "Std[g[T.b]]"),
    ],
)
def test_rs_names_resolve(data, formula, theirs, ours):
    found = ost.fit_linear(formula, data).estimate(theirs, ours)
    np.testing.assert_allclose(found.iloc[0], found.iloc[1])


def test_an_r_name_never_takes_anothers_place_or_guesses(data):
    fit = ost.fit_linear("y ~ g + gb", data.assign(gb=data.z))
    assert fit.estimate("gb").estimate.item() == fit.params["gb"]
    assert fit.test("gc := gb; gc > 0").pvalue == fit.test("gb > 0").pvalue
    assert fit.test("gc > 0").to_dict()["label"] == "g[T.c] > 0"
    with pytest.raises(ost.HypothesisError, match="ambiguous"):
        ost.from_estimates({"a[T.bc]": 1, "ab[T.c]": 2}, np.eye(2)).estimate("abc")
    with pytest.raises(ost.HypothesisError, match="another reference level"):
        ost.fit_linear("y ~ g", data.assign(g=data.g.replace("b", "B"))).estimate("gc")


@pytest.mark.filterwarnings("ignore:Positions of k")
def test_effectliters_conditions_count_from_0(data):
    fit = ost.fit_effects(data.assign(x=data.x + 1), **MODEL)
    theirs = fit.estimate("Eg1gk1", "Eg2gx1", "adjmean0gk0", "Eg1gx0k1")
    np.testing.assert_allclose(theirs, fit.estimate("AE10[k=m]", "AE20[x=2]", "AdjM0[k=f]", "AE10[x=1, k=m]"))
    with pytest.raises(ost.HypothesisError, match="Unknown name 'Eg1gk2'"):
        fit.estimate("Eg1gk2")


def test_an_exclamation_mark_starts_a_comment_but_is_no_negation():
    assert ost.compile_hypothesis("a > b ! as in theory; b > 0\nb > 1", ["a", "b"]).clauses == ("a > b", "b > 1")
    for text in ("a != b", "a > 0; !(b > 0)"):
        with pytest.raises(ost.HypothesisError, match=r"Not equal|no 'not'"):
            ost.compile_hypothesis(text, ["a", "b"])


def test_a_weight_of_0_drops_its_row_and_is_counted(data):
    zeroed = data.assign(w=data.w.mask(data.index < 7, 0), y=data.y.mask(data.index == 3))
    fit = ost.fit_effects(zeroed, **MODEL, sample_weights="w", missing="raise")
    np.testing.assert_allclose(fit.effects, ost.fit_effects(data[7:], **MODEL, sample_weights="w").effects)
    assert fit.nobs == 233 and "7 rows with a weight of 0 were dropped" in repr(fit)


@pytest.mark.parametrize("text", ["a < b < c; a > b > c", "a = b = c; a < b < c"])
def test_clauses_that_force_equalities_say_what_was_analysed(text):
    fit = ost.from_estimates({"a": 0, "b": 0.1, "c": 0.2}, np.eye(3))
    result = fit.test(text)
    assert "We tested the hypothesis that a = b = c. " in result.apa()
    assert all("What is analysed is: a = b; b = c." in " ".join(each.notes) for each in (result, fit.restrict(text)))
    with pytest.warns(ost.OrderstatWarning, match=r"as a list: \['a . b . c', 'a . b . c'\]"):
        assert fit.compare(text).to_dict()["table"][0]["hypothesis"] == "a = b; b = c"


def test_rs_numbers_count_columns_from_1(data):
    quadratic, linear, _ = np.polyfit(data.z, data.y, 2)
    fit = ost.fit_linear("y ~ poly(z, 2, raw=TRUE)", data)
    names = ["poly(z, 2, raw = TRUE)1", "poly(z,2,raw=TRUE)2", "poly.z..2..raw...TRUE.2", "poly(z, 2, raw=TRUE)[0]"]
    np.testing.assert_allclose(fit.estimate(*names).estimate, [linear, quadratic, quadratic, linear])
    assert fit.test("poly(z, 2, raw = TRUE)2 > 0").to_html() and repr(fit)
    with pytest.warns(ost.OrderstatWarning, match=r"term of degree 2.*TRUE\)1 for the linear"):
        assert fit.estimate("poly(z, 2, raw=TRUE)[1]").estimate.item() == pytest.approx(quadratic)
    means = data.groupby("x").y.mean()
    found = ost.fit_linear("y ~ C(x, contr.sum)", data).estimate("C(x, contr.sum)1")
    assert found.estimate.item() == pytest.approx(means[0] - means.mean())
