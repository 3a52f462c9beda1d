"""The text that a message says to write, pasted as it stands, gives what was meant. The data are simulated."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import orderstat as ost

ROW = np.arange(120)
DATA = pd.DataFrame(
    {
        "y": np.random.default_rng(0).normal(ROW % 3),
        "z": np.random.default_rng(1).normal(size=120),
        "age in years": 20 + ROW % 17,
        "dose": ROW % 3,
        "visit": ROW // 60,
        "study arm": np.array(["high", "low", "mid"])[ROW % 3],
        "sex": np.array(["f", "m"])[ROW % 2],
        "mg": pd.Categorical.from_codes(ROW % 3, ["20 mg", "5 mg", "10 mg"], ordered=True),
        "site code": pd.Series(ROW % 4, dtype=object),
        "sick now": 1 + ROW // 7 % 2,
    }
)


def told(action):
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always")
        try:
            action()
        except ost.OrderstatError as error:
            return " ".join(str(error).split())
    return " ".join(str(warning.message) for warning in issued)


def linear(terms):
    return lambda: ost.fit_linear(f"y ~ {terms}", DATA)


def effects():
    return ost.fit_effects(DATA, outcome="y", treatment="study arm", categorical=["sex"])


def correlations():
    return ost.fit_correlations(DATA, ["y", "z", "age in years"], by="dose")


# The fit, what was written, where the advice stands, the text around it, and another way to say what was meant.
HYPOTHESES = [
    (linear("C(dose) + C(visit)"), "`2` > `1`", r"as in (.*?) or", "`2` > {}", "C(dose)[T.2] > C(dose)[T.1]"),
    (linear("C(dose) * C(visit)"), "`2` > `1`", r"as in (.*?) or", "`2` > {}", "Fitted[dose=2] > Fitted[dose=1]"),
    (linear("C(dose)"), "2 > 1", r"as in (`.*?`)", "{} > `1`", "C(dose)[T.2] > C(dose)[T.1]"),
    (linear("C(dose)"), "`2` > 1", r"write (`.*?`) in", "`2` > {}", "C(dose)[T.2] > C(dose)[T.1]"),
    (linear("C(dose)"), "`2` > 1", r"warning, write (\S*)\.", "`2` > {}", "Fitted[dose=2] > 1.00"),
    (linear("mg"), "increasing(mg)", r"Write (.*?) for that", "increasing({})", "`5 mg` < `10 mg` < `20 mg`"),
    (linear("`study arm`"), "increasing(`study arm`)", r"rearranging (.*?\])", "increasing({})", "high < low < mid"),
    (linear("`age in years`"), "increasing(`age in years`)", r"write (.*? > 0)", "{}", "`age in years` > 0"),
    (linear("sex"), "m > 0", r"Write (.*?) for a difference", "{} > 0", "m > f"),
    (effects, "AE10 > 0", r"as in (AE\[.*?\])", "{} > 0", "low > high"),
    (effects, "m > 0", r"as in (AE.*?\])", "{} > 0", "low[m] > high[m]"),
    (correlations, "increasing(dose)", r"as in (.*?\))", "{}", "r[y, z, 0] < r[y, z, 1] < r[y, z, 2]"),
]


@pytest.mark.parametrize(
    ("make", "written", "where", "around", "meant"), HYPOTHESES, ids=[row[1] for row in HYPOTHESES]
)
def test_advice_on_a_hypothesis(make, written, where, around, meant):
    with ost.errors.quietly():
        fit = make()
    advice = re.search(where, told(lambda: fit.test(written)))[1].replace("T.level", "T.m")
    followed = fit.test(around.format(advice))
    assert followed.statistic == pytest.approx(fit.test(meant).statistic)
    assert followed.type_b.statistic == pytest.approx(fit.test(meant).type_b.statistic)


FORMULAS = [
    (
        "y ~ `site code`",
        r"Write (.*?) for that",
        "y ~ {}",
        lambda: pd.get_dummies(DATA["site code"]).to_numpy(float)[:, 1:],
    ),
    ("y ~ `age in years`^2", r"write (.*?\))", "y ~ {}", lambda: DATA[["age in years"]].to_numpy() ** 2),
    ("y ~ age in years", r"backticks: (`.*?`)", "y ~ {}", lambda: DATA[["age in years"]].to_numpy()),
]


@pytest.mark.parametrize(("written", "where", "around", "design"), FORMULAS, ids=[row[0] for row in FORMULAS])
def test_advice_on_a_formula(written, where, around, design):
    advice = re.search(where, told(lambda: ost.fit_linear(written, DATA)))[1]
    fit = ost.fit_linear(around.format(advice), DATA)
    x = np.column_stack([np.ones(120), design()])
    assert fit.params.iloc[-1] == pytest.approx(np.linalg.lstsq(x, DATA.y)[0][-1])
    assert fit.df == 120 - np.linalg.matrix_rank(x)


def test_advice_on_a_factor_that_is_a_number_and_on_the_code_of_an_event():
    message = told(lambda: ost.fit_linear("y ~ `age in years`", DATA).test("increasing(`age in years`)"))
    assert ost.fit_linear("y ~ " + re.search(r"few values (.*?), which", message)[1], DATA).df == 120 - 17
    message = told(lambda: ost.fit_regression("`sick now` ~ 1", DATA, family="binomial"))
    fit = ost.fit_regression(re.search(r"by writing (.*?) or", message)[1] + " ~ 1", DATA, family="binomial")
    assert fit.estimate("Response[]").estimate.item() == pytest.approx((DATA["sick now"] == 2).mean())


def test_a_mistyped_label_is_advised_as_the_label():
    fit = ost.fit_effects(ost.datasets.therapy(), outcome="post", treatment="therapy")
    with pytest.raises(ost.HypothesisError, match="Did you mean 'innovative'"):
        fit.test("inovative > conventional")
