import builtins
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from formulaic import model_matrix

import orderstat as ost
from orderstat.frames.formulas.matrix.design import design_matrix
from orderstat.frames.formulas.matrix.evaluation import evaluate, formula_columns
from orderstat.frames.formulas.parsing.formula import parse_formula


def least_squares(y, *columns):
    x = np.column_stack([np.ones(len(y)), *columns]).astype(float)
    unit = np.abs(x).max(axis=0)
    return np.linalg.lstsq(x / unit, np.asarray(y, dtype=float), rcond=None)[0] / unit


NAMES = [
    *["C", "I", "Q", "c", "np", "contr", "Treatment", "Sum", "center", "scale", "exp", "log", "poly", "factor", "pi"],
    *["class", "lambda", "in", "T", "Leaf.Width", "mu.1", "np.log", "2nd", "Größe", "µg", "v0", "v1", "अंक"],
    *["net pay", "a-b", "x:y", "log(x)", "it's", "50%", "1", "a|b", "~"],
]
WHOLE = ["int8", "uint8", "int64", "Int16", "int32[pyarrow]", "float32", "float64", "Float64"]
TRUTH = ["bool", "boolean", "bool[pyarrow]"]
LABELS = ["object", "string", "string[pyarrow]", "category"]


def random_table(rng, rows=150):
    """A table in awkward dtypes; and for each role, how its column is written and its plain values."""
    plain = {
        "y": rng.normal(size=rows),
        "real": rng.uniform(0.5, 3, rows).round(3),
        "whole": rng.integers(20, 120, rows),
        "code": rng.integers(1, 4, rows),
        "p": rng.random(rows) < 0.5,
        "q": rng.random(rows) < 0.5,
        "group": rng.choice(["u", "v w", "x"], rows),
    }
    stored = {
        "y": plain["y"],
        "real": [Decimal(str(value)) for value in plain["real"]] if rng.random() < 0.5 else plain["real"],
        "whole": pd.Series(plain["whole"]).astype(rng.choice(WHOLE)),
        "code": pd.Series(plain["code"]).astype(rng.choice([*WHOLE, "category", "category"])),
        "p": pd.Series(plain["p"]).astype(rng.choice(TRUTH)),
        "q": pd.Series(plain["q"]).astype(rng.choice(TRUTH)),
        "group": pd.Series(plain["group"]).astype(rng.choice(LABELS)),
    }
    names = dict(zip(plain, map(str, rng.choice(NAMES, len(plain), replace=False)), strict=True))
    written = {
        role: name if NAMES.index(name) < NAMES.index("net pay") and rng.random() < 0.8 else f"`{name}`"
        for role, name in names.items()
    }
    table = pd.DataFrame({names[role]: values for role, values in stored.items()})
    return table.set_axis(rng.permutation(rows)), written, plain


def random_expression(rng, written, plain, depth):
    """The text of a positive expression, and its values by NumPy."""
    if depth == 0:
        role = rng.choice(["real", "whole", "code"])
        return written[role], plain[role].astype(float)
    (a, x), (b, z) = (random_expression(rng, written, plain, rng.integers(depth)) for _ in range(2))
    p, q = plain["p"] * 1.0, plain["q"] * 1.0
    return [
        (f"({a} + {b}^2)", x + z**2),
        (f"({a} * {b} / 3)", x * z / 3),
        (f"({a}**2 * 2^-1)", x**2 / 2),
        (f"abs({a} - {b} * 1.3701)", np.abs(x - z * 1.3701)),
        (f"sqrt({a})", np.sqrt(x)),
        (f"np.log1p({a})", np.log1p(x)),
        (f"exp(-{a}^2 / (1 + {a}^2))", np.exp(-(x**2) / (1 + x**2))),
        (f"({written['p']} + {written['q']} + {a})", p + q + x),
        (f"({a} + ({written['code']} == 2 | {written['p']}))", x + np.maximum(plain["code"] == 2, p)),
        (f"ifelse({written['group']} != 'v w', {a}, 2*{b})", np.where(plain["group"] != "v w", x, 2 * z)),
    ][rng.integers(10)]


@pytest.mark.parametrize("seed", range(150))
@pytest.mark.filterwarnings("ignore:.*have unequal variances")
def test_random_formulas_give_the_design_that_numpy_gives(seed):
    rng = np.random.default_rng(seed)
    table, written, plain = random_table(rng)
    (left, shift), (a, x), (b, z) = (random_expression(rng, written, plain, depth) for depth in (1, 2, 2))
    groups = [plain["group"] == level for level in ("v w", "x")]
    codes = [plain["code"] == level for level in (1, 3)]
    halves = [~plain["p"], plain["p"]]
    noisy = z * plain["real"] ** 0.3
    right, columns = [
        (f"I({a}) + {written['group']}", [x, *groups]),
        (f"{written['group']} * scale({a})", [*groups, s := (x - x.mean()) / x.std(ddof=1), *(g * s for g in groups)]),
        (f"{written['p']}:center({a}) + {written['q']}", [plain["q"], *(p * (x - x.mean()) for p in halves)]),
        (f"C({written['code']}, contr.treatment(base=2)) + {{{b} * {written['real']}^0.3}}", [*codes, noisy]),
        (f"({written['whole']} + {written['real']})^2", [w := plain["whole"], r := plain["real"], w * r]),
    ][seed % 5]
    y = plain["y"] - shift
    fit = ost.fit_linear(f"{written['y']} - {left} ~ {right}", table)
    np.testing.assert_allclose(fit.params, least_squares(y, *columns), rtol=1e-6, atol=1e-8 * np.abs(y).max())


@pytest.mark.parametrize(
    "terms",
    [
        "g*k*z - 1",
        "(g + k + z + v)**3 - g:z",
        "g/k + z %in% g",
        "g:k + 2:z",
        "C(x) + C(w > 1) + C(site // 10) + C(np.round(z)) + C(np.abs(x - 1))",
        "C(x / 2)",
        'C(g, contr.treatment("c")):C(w > 1, Sum)',
        "C(g, contr.poly) + C(k, Helmert(reverse=False)) + C(site % 3, contr.diff)",
        "C(g, Treatment(reference='b'), levels=['c', 'b', 'a']) + C(k, contr.SAS)",
        "C(g, {'up': [-1, 0, 1], 'bend': [1, -2, 1]})",
        "I((z+v)*2) + I(-z**2) + I((-z)**3) + I(z-(v-w)/(w*2)) + {w**-.5} + I(1e-3*w**2**0.5)",
        "I((z>0)&(v<1)) + I(~(z>1)) + np.where(k=='m',z,0) + np.clip(v,0,None) + I(z*np.pi*w)",
        "Q('net pay') + I(`net pay`**2) + log(`w`) + `mu.1`",
        "scale(z) + center(v) + standardize(w)",
        "poly(z, 3) + poly(v, degree=2, raw=True)",
        "bs(z, df=5):k + cr(v, df=3, constraints='center') + bs(w, knots=[1, 1.5], degree=1)",
        "0 + bs(z, df=5, include_intercept=True) + k",
    ],
)
def test_names_and_values_are_formulaics_where_it_is_right(data, terms):
    data = data.assign(**{"net pay": np.sin(data.z), "mu.1": np.cos(data.v)})
    x = model_matrix(terms, data, context={})
    fit = ost.fit_linear(f"y ~ {terms}", data)
    known = fit.params.notna()
    assert fit.names == tuple(x.columns)
    assert known.sum() >= 3
    np.testing.assert_allclose(fit.params[known], np.linalg.lstsq(x.astype(float), data.y)[0][known], atol=1e-9)


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("factor(x)", "g"),
        ("as.factor(x)", "g"),
        ("factor(g, levels=c('b', 'a', 'c'))", "C(g, Treatment('b'))"),
        ("relevel(factor(x), ref='1')", "C(g, Treatment('b'))"),
        ("I(z > 0 & v < 1 | !k == 'm')", "I(((z > 0) & (v < 1)) | (k != 'm'))"),
        ("I(0 < z < 1)", "I((z > 0) * (z < 1))"),
        ("I(g %in% c('a', 'c'))", "I(x != '1')"),
        ("ifelse(z > 0, 'up', 'down')", "I(z > 0)"),
        ("log(w, 2) + exp10(z) + I(site %% 7)", "log2(w) + I(10^z) + I(site - 7 * (site %/% 7))"),
        ("I((z - mean(z)) / sd(z)) + scale(v, scale=FALSE)", "scale(z) + center(v)"),
        ("pmax(z, v, 0) + sin(pi * w)", "np.maximum(np.maximum(z, v), 0) + np.sin(np.pi * w)"),
        ("I(2 * site %% 3) + I(2 * site % 7)", "I(2 * (site % 3)) + I((2 * site) %% 7)"),
        ("I((z > 0) ^ (v > 1)) + I(w - mean(w, na.rm=TRUE))", "I((z > 0) != (v > 1)) + center(w)"),
        ("(z + v + w)**100", "z * v * w"),
    ],
)
def test_rs_spellings_work(data, written, plain):
    found, expected = (ost.fit_linear(f"y ~ {terms}", data).params for terms in (written, plain))
    np.testing.assert_allclose(sorted(found), sorted(expected), atol=1e-10)


def test_large_whole_numbers_neither_overflow_nor_merge(data):
    data = data.assign(gdp=(1e10 * data.w).astype("int64"), tag=2**60 + data.x)
    np.testing.assert_allclose(ost.fit_linear("y ~ I(gdp**2)", data).params, least_squares(data.y, data.gdp**2.0))
    np.testing.assert_allclose(ost.fit_linear("y ~ C(tag)", data).params, ost.fit_linear("y ~ g", data).params)
    with pytest.raises(ost.DataError, match="too long to tell apart"):
        ost.fit_linear("y ~ I(tag % 2)", data)


@pytest.mark.parametrize("term", ["I(tenth <= 0.1)", "I(tenth != 0.2)", "I(ranked < 'high')", "I('mid' >= ranked)"])
def test_comparisons_respect_a_columns_precision_and_order(data, term):
    ranked = pd.Categorical.from_codes(data.x, ["low", "mid", "high"], ordered=True)
    fit = ost.fit_linear(f"y ~ {term}", data.assign(tenth=(data.x / 10).astype("float32"), ranked=ranked))
    np.testing.assert_allclose(fit.params, least_squares(data.y, data.x < 2))


def test_a_number_that_is_both_a_label_and_another_code_is_refused(data):
    data = data.assign(item=pd.Categorical.from_codes(data.x, ["10", "20", "30"]))
    data.attrs["value_codes"] = {"item": {"10": 1, "20": 2, "30": 10}}
    np.testing.assert_allclose(ost.fit_linear("y ~ I(item == 2)", data).params, least_squares(data.y, data.x == 1))
    with pytest.raises(ost.DataError, match="label and another's code"):
        ost.fit_linear("y ~ I(item == 10)", data)


def test_polars_decimals_and_incomplete_booleans(data):
    flag = [None, *(data.k == "m")[1:]]
    table = pl.DataFrame({"y": data.y, "w": [Decimal(x) / 2 for x in data.x.tolist()], "flag": flag})
    expected = least_squares(data.y[1:], data.x[1:] / 2, 2.0 * np.array(flag[1:]))
    np.testing.assert_allclose(ost.fit_linear("y ~ w + I(flag + flag)", table).params, expected)


@pytest.mark.parametrize("term", ["I(z > 0)", "np.where(z > 0, 1, 0)", "np.fmax(z, 0)", "scale(z)", "z:v", "I(z^0)"])
def test_fiml_refuses_a_function_of_an_incomplete_column(data, term):
    with pytest.raises(ost.DataError, match="cannot model"):
        ost.fit_linear(f"y ~ {term}", data.assign(z=data.z.mask(data.index < 30)), missing="fiml")


def test_fiml_drops_and_counts_rows_without_a_factor_and_never_takes_undefined_for_missing(data):
    incomplete = data.assign(z=data.z.mask(data.index < 30))
    assert ost.fit_linear("y ~ C(z > 0)", incomplete, missing="fiml").nobs == 210
    with pytest.raises(ost.DataError, match="undefined"):
        ost.fit_linear("log(y) ~ v", incomplete, missing="fiml")


@pytest.mark.parametrize(
    ("terms", "caution"),
    [
        ("z + z^2", r"write I\(z\^2\)"),
        ("z * z", r"write I\(z\^2\)"),
        ("z - v", "removes a term that is not there"),
        ("z + I(g == 'A')", "no row of the column 'g' is 'A'"),
        ("z + one", "single level"),
        ("boxed", "dtype object"),
    ],
)
def test_what_is_valid_but_hardly_meant_is_pointed_out(data, terms, caution):
    with pytest.warns(ost.OrderstatWarning, match=caution):
        ost.fit_linear(f"y ~ {terms}", data.assign(one="a", boxed=data.x.astype(object)))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("z + (1|site)", "fit_regression.*cluster="),
        ("I(9**9**9)", "beyond 1e100"),
        ("I(z * 9**9**9)", "beyond 1e100"),
        ("(x + g + k + z + v + w + site + count)**(30)", "Cross fewer"),
        ("hashed(g, levels=10**9)", "from 1 to 1,000"),
        ("bs(z, df=100000)", "from 1 to 240"),
        ("bs(z, degree=100000)", "from 0 to 30"),
        ("poly(z, 100000)", "from 1 to 30"),
        ("poly(x, 3)", "more than 3 different values"),
        (":".join(f"C(z > {cut / 40})" for cut in range(40)), "limit"),
        ("I(" * 60 + "z" + ")" * 60, "nested more than 50"),
        ("C(x, contr.treatment(7))", "7 is not a level"),
        ("C(g, levels=['a', 'b'])", "each level once"),
        ("C(g, Summ)", "Did you mean 'Sum'"),
        ("I(g + 1)", "'g' must hold numbers"),
        ("I(site & 4)", "true and false"),
        ("np.log(w, z)", "too many"),
        ("lgo(w)", "Did you mean 'log'"),
        ("z > 0", r"I\(x > 0\)"),
        ("w^0.5", r"I\(x\^0.5\)"),
        (". - idd", "no column 'idd'"),
        ("z + Intercept", "Rename"),
        ("net pay", "`net pay`"),
        ("a-b", "`a-b`"),
    ],
    ids=lambda value: value[:30],
)
def test_refusals_name_the_fix(data, terms, message):
    with pytest.raises(ost.DataError, match=message):
        ost.fit_linear(f"y ~ {terms}", data.assign(**{"net pay": data.v, "a-b": data.v, "Intercept": data.v}))


def test_a_made_factor_obeys_the_limit_on_levels():
    table = pd.DataFrame({"y": np.arange(3000.0), "id": np.arange(3000) // 2})
    for term in ("C(id)", "factor(id / 2)"):
        with pytest.raises(ost.DataError, match="limit for categories is 1000"):
            ost.fit_linear(f"y ~ {term}", table)


@pytest.mark.parametrize("terms", ["(z", "z +", "log()", "zz", "z v"])
def test_the_hint_about_spaces_appears_only_where_it_applies(data, terms):
    with pytest.raises(ost.DataError) as caught:
        ost.fit_linear(f"y ~ {terms}", data)
    assert ("backticks" in str(caught.value)) == (terms == "z v")


@pytest.mark.parametrize(
    "term",
    ["I(['`', z.to_csv('{}'), '`'][1])", "I('`' + z.to_csv('{}') + '`')", "I(z).to_csv('{}')", "{{open('{}', 'w')}}"],
)
def test_a_formula_cannot_run_python(data, tmp_path, term):
    with pytest.raises(ost.DataError, match="more than arithmetic"):
        ost.fit_linear("y ~ z + " + term.format(tmp_path / "ran"), data)
    assert not list(tmp_path.iterdir())


def test_no_text_of_a_formula_is_compiled(data, monkeypatch):
    formula = "y - v ~ C(g, Sum) * scale(marker) + bs(marker, df=4):k + 2:I(marker^2)"
    data = data.rename(columns={"z": "marker"})
    ost.fit_linear(formula, data)  # imports are done now
    seen = []
    for name in ("eval", "exec", "compile"):
        original = getattr(builtins, name)
        monkeypatch.setattr(
            builtins, name, lambda code, *a, _f=original, **k: (seen.append(code), _f(code, *a, **k))[1]
        )
    assert "scale(marker)" in ost.fit_linear(formula, data).names
    eval("1")  # the spy works
    assert seen == ["1"]


def test_hypotheses_may_leave_out_the_spaces_in_a_name(data):
    fit = ost.fit_linear('y ~ I(z^2) * C(g, Treatment("c"))', data)
    found = fit.estimate("I(z^2)", 'I(z**2):C(g,Treatment("c"))[T.a]').estimate
    assert found.tolist() == fit.params[["I(z ^ 2)", "I(z ^ 2):C(g, Treatment('c'))[T.a]"]].tolist()
    effects = ost.fit_effects(data, outcome="y", treatment="g", continuous=["z"])
    assert (
        effects.test("Slope[z,g=a] < Slope[ z , g = b ]").pvalue == effects.test("Slope[z, g=a] < Slope[z, g=b]").pvalue
    )


def test_numeric_labels_are_pointed_to_backticks(data):
    fit = ost.fit_linear("y ~ C(x)", data)
    with pytest.raises(ost.HypothesisError, match="backticks, as in `0`"):
        fit.test("0 < 1 < 2")
    assert fit.test("`0` < `1` < `2`").pvalue == pytest.approx(ost.fit_linear("y ~ g", data).test("a < b < c").pvalue)
    with pytest.raises(ost.HypothesisError, match="backticks, as in `0`"):
        ost.fit_effects(data, outcome="y", treatment="x").test("0 < 1 < 2")


def test_a_contrast_matrix_holds_no_text(data):
    with pytest.raises(ost.DataError, match="numbers only"):
        ost.fit_linear("y ~ C(g, [['a', 0], [1, 0], [0, 1]])", data)


def test_any_terms_are_coded_as_formulaic_codes_them(data):
    """Terms without their margins decide which factors get contrasts, and which indicators."""
    rng = np.random.default_rng(0)
    data = data.assign(h=np.where(data.w > data.w.median(), "up", "down"))
    variables = ["g", "k", "h", "z", "C(x, contr.sum)"]
    for _ in range(40):
        terms = {frozenset(rng.choice(variables, rng.integers(1, 4), replace=False).tolist()) for _ in range(3)}
        written = sorted((":".join(variable for variable in variables if variable in term) for term in terms), key=str)
        text = f"{rng.integers(2)} + {' + '.join(written)}"
        formula = parse_formula(f"y ~ {text}", data.columns)
        design = design_matrix(evaluate(formula, formula_columns(formula, data), slice(None)))
        expected = model_matrix(text, data, context={})
        assert design.names == list(expected.columns), text
        np.testing.assert_allclose(design.x, expected.astype(float))
