"""Formulas that R's users write: true-or-false terms, nested factors, and calls that mean something else there."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf

import orderstat as ost

pytestmark = pytest.mark.filterwarnings("ignore:The levels of", "ignore:.*(singular|rank)")


@pytest.fixture
def flagged(data):
    return data.assign(f=data.k == "m", p=data.binary == 1)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("f / z", "Intercept, f, f[False]:z, f[True]:z"),
        ("z:f", "Intercept, z:f[False], z:f[True]"),
        ("z:I(v > 1)", "Intercept, z:I(v > 1)[False], z:I(v > 1)[True]"),
        ("0 + f + p", "f[False], f[True], p"),
        ("z:f + z:p", "Intercept, z:f[False], z:f[True], z:p"),
        ("f:p", "Intercept, p, f:p[False], f:p[True]"),
        ("f * z", "Intercept, f, z, f:z"),
        ("z / f", "Intercept, z, z:f"),
        ("0 + f + g", "f, g[a], g[b], g[c]"),
        ("z + I(z - 1):I(z > 1)", "Intercept, z, I(z - 1):I(z > 1)"),
    ],
)
def test_a_logical_gives_the_model_of_a_factor_and_is_renamed_only_where_it_must_be(flagged, terms, names):
    fit = ost.fit_linear(f"y ~ {terms}", flagged)
    as_text = terms.replace("I(v > 1)", "C(v > 1)").replace("I(z > 1)", "C(z > 1)")
    theirs = smf.ols(f"y ~ {as_text}", flagged.astype({"f": str, "p": str})).fit()
    assert ", ".join(fit.names) == names
    assert len(fit.names) == theirs.model.rank
    for index in (0, 1, 5):
        row = flagged.iloc[index]
        point = ", ".join(f"{name}={row[name]}" for name in "fpgzv" if name in terms)
        assert fit.estimate(f"Fitted[{point}]").estimate.item() == pytest.approx(theirs.fittedvalues[index])


def test_the_false_rows_have_their_own_slope_under_every_name(flagged):
    slopes = [np.polyfit(group.z, group.y, 1)[0] for _, group in flagged.groupby("f")]
    fit = ost.fit_linear("y ~ f / z", flagged)
    found = fit.estimate("fFALSE:z", "fTRUE:z", "Slope[z, f=False]", "f:z")
    np.testing.assert_allclose(found.estimate, slopes * 2)
    theirs = ost.from_statsmodels(smf.ols("y ~ f / z", flagged).fit())
    assert theirs.estimate("Slope[z, f=False]").estimate.item() == pytest.approx(slopes[0])


@pytest.fixture
def wards(data):
    """Two wards for f and three for m; three beds in one ward and two in the others."""
    room = (data.site % np.where(data.k == "f", 2, 3)).astype(str)
    ward = data.k + room
    return data.assign(room=room, ward=ward, bed=ward + (data.index % np.where(ward == "m0", 3, 2)).astype(str))


@pytest.mark.parametrize("terms", ["k / ward", "k / room", "k / C(ward, Sum)", "k / ward / bed", "male / ward"])
@pytest.mark.parametrize("through_statsmodels", [False, True])
def test_subgroups_count_equally_within_their_group(wards, terms, through_statsmodels):
    wards = wards.assign(male=wards.k == "m")
    formula = f"y ~ {terms}"
    fit = ost.from_statsmodels(smf.ols(formula, wards).fit()) if through_statsmodels else ost.fit_linear(formula, wards)
    cells = wards.groupby(["k", "ward", "bed" if "bed" in terms else "room"]).y.mean()
    means = cells.groupby(["k", "ward"]).mean().groupby("k").mean()
    groups = ["Fitted[False]", "Fitted[True]"] if "male" in terms else ["Fitted[f]", "Fitted[m]"]
    found = pickle.loads(pickle.dumps(fit)).estimate(*groups, "Fitted[]")
    np.testing.assert_allclose(found.estimate, [*means, means.mean()])


def test_nested_slopes_and_errors_and_a_subgroup_that_implies_its_group(wards):
    slopes = {name: np.polyfit(ward.z, ward.y, 1)[0] for name, ward in wards.groupby("ward")}
    found = ost.fit_linear("y ~ (k / ward) * z", wards).estimate("Slope[z, k=f]", "Slope[z, ward=m2]")
    np.testing.assert_allclose(found.estimate, [(slopes["f0"] + slopes["f1"]) / 2, slopes["m2"]])
    scale = smf.ols("y ~ ward", wards).fit().scale
    se = np.sqrt(scale * (1 / wards[wards.k == "m"].ward.value_counts()).sum()) / 3
    assert ost.fit_linear("y ~ k / ward", wards).estimate("Fitted[m]").se.item() == pytest.approx(se)


def test_a_column_that_enters_with_merged_levels_is_averaged_over_all_of_them(wards):
    fit = ost.fit_linear("y ~ k / I(room == '0')", wards)
    others, first = wards[wards.k == "f"].groupby(wards.room == "0").y.mean()
    assert fit.estimate("Fitted[f]").estimate.item() == pytest.approx((first + 2 * others) / 3)


@pytest.mark.parametrize(
    ("terms", "name"),
    [("k / ward", "Fitted[k=f, ward=m1]"), ("k / room", "Fitted[room=2]"), ("k * room", "Fitted[k=f]")],
)
def test_a_subgroup_outside_its_group_has_no_mean(wards, terms, name):
    with pytest.raises(ost.DataError, match="cannot be estimated"):
        ost.fit_linear(f"y ~ {terms}", wards).estimate(name)


@pytest.mark.parametrize(
    ("terms", "caution", "taken"),
    [
        ("relevel(factor(x), 2)", "level is '2'. R reads it as a position, and would take '1'", "relevel(x, '2')"),
        ("C(relevel(x, ref=1), contr.sum)", "would take '0'", "C(relevel(x, '1'), contr.sum)"),
        ("C(x, contr.treatment(base=2))", "would take '1'", "C(x, Treatment(2))"),
        ("C(x + 1, contr.treatment(3))", "number of levels, and would take '1'", "C(x, contr.treatment('2'))"),
        ("C(x + 2, contr.SAS(3))", "would take '4'", "C(x, contr.SAS('1'))"),
        ("C(x, contr.poly(c(1, 2, 4)))", "space them evenly", "C(x, contr.poly(scores=c(1, 2, 4)))"),
        ("z %in% k", "R leaves out the a", "k / z"),
        ("k + v * z %in% k", "R leaves out the a", "k / (v * z)"),
    ],
)
def test_what_r_reads_otherwise_keeps_its_meaning_and_is_pointed_out(data, terms, caution, taken):
    with pytest.warns(ost.OrderstatWarning, match=caution):
        fit = ost.fit_linear(f"y ~ {terms}", data)
    assert caution in " ".join(repr(fit).split())
    np.testing.assert_allclose(fit.params, ost.fit_linear(f"y ~ {taken}", data).params)


@pytest.mark.parametrize(
    "terms",
    [
        "relevel(x + 1, 2)",
        "relevel(10 * x, 20)",
        "relevel(x, 0)",
        "C(x + 1, contr.SAS(3))",
        "C(x, contr.treatment(2))",
        "C(x, contr.poly(c(2, 4, 6)))",
        "k + z %in% k",
    ],
)
def test_no_warning_where_r_agrees_or_has_no_reading(data, terms, recwarn):
    ost.fit_linear(f"y ~ {terms}", data)
    assert not recwarn


def test_rs_count_of_levels_is_refused_with_the_call_that_works(data):
    with pytest.raises(ost.DataError, match="Leave out the number of levels"):
        ost.fit_linear("y ~ C(g, contr.poly(3))", data)
    with pytest.raises(ost.DataError, match=r"Write contr.treatment\(base=...\)"):
        ost.fit_linear("y ~ C(g, contr.treatment(n=3))", data)


@pytest.mark.parametrize("terms", ["relevel(g, 2)", "C(g, contr.treatment(3))", "C(g, contr.treatment(3, base=2))"])
def test_a_position_is_refused_with_the_advice_to_give_a_label(data, terms):
    with pytest.raises(ost.DataError, match="label"):
        ost.fit_linear(f"y ~ {terms}", data)
