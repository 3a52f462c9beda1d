"""Names that have a second reading say which one was taken."""

import numpy as np
import pandas as pd
import pytest

import orderstat as ost


@pytest.fixture
def doses(data):
    return data.assign(dose=10 * data.x)


def test_a_number_beside_a_label_may_be_a_label(doses):
    repeated = ost.fit_repeated(doses.rename(columns={"y": "0", "v": "12"}), outcome=["0", "12"])
    before = ost.fit_repeated(doses.rename(columns={"y": "-6", "v": "12"}), outcome=["-6", "12"])
    counts = ost.from_counts({0.5: 9, 1: 20}, {0.5: 40, 1: 40})
    for fit, text in [(repeated, "0 < `12`"), (repeated, "`12` - 0 > 1"), (before, "-6 < `12`"), (counts, "0.5 < `1`")]:
        with pytest.warns(ost.OrderstatWarning, match="read as the constant .* backticks"):
            fit.test(text)
    assert repeated.test("+0 < `12`").steps[0].estimate == pytest.approx(doses.v.mean())
    assert repeated.test("`12` - `0` > 0").steps[0].estimate == pytest.approx((doses.v - doses.y).mean())
    assert ost.fit_linear("y ~ C(dose) + z", doses).test("z > 0").verdict == "established"


def test_a_chain_along_a_covariate_is_one_slope(doses):
    chain = "Fitted[dose=0] < Fitted[dose=10] < Fitted[dose=20]"
    with pytest.warns(ost.OrderstatWarning, match=r"one fitted line.*C\(dose\)"):
        ost.fit_linear("y ~ dose + k", doses).test(chain)
    with pytest.warns(ost.OrderstatWarning, match="one fitted line"):
        ost.fit_repeated(doses, outcome=["y", "v"], continuous=["dose"]).bounds(chain)
    steps = np.diff(doses.groupby("dose").y.mean())
    for formula in ("y ~ C(dose)", "y ~ poly(dose, 2)"):
        assert [step.estimate for step in ost.fit_linear(formula, doses).test(chain).steps] == pytest.approx(steps)


@pytest.mark.parametrize("formula", ["y ~ v * w", "y ~ v * k", "y ~ v + I(v^2)", "y ~ v + w + I(v * w)"])
def test_a_standardized_coefficient_beside_its_interaction_is_pointed_out(data, formula):
    with pytest.warns(ost.OrderstatWarning, match="v is also in an interaction"):
        ost.fit_linear(formula, data).estimate("Std[v]")


def test_centred_variables_and_other_terms_need_no_such_warning(data):
    data = data.assign(w=data.w - data.w.mean())
    fit = ost.fit_linear("y ~ v * w + z", data)
    expected = fit.params[["v", "z"]] * data[["v", "z"]].std() / data.y.std()
    assert fit.estimate("Std[v]", "Std[z]").estimate.tolist() == pytest.approx(expected.tolist())


def test_a_position_of_a_covariate_needs_an_order_that_was_given(data):
    model = {"outcome": "y", "treatment": "x", "categorical": ["k"], "variance": "by_cell"}
    with pytest.warns(ost.OrderstatWarning, match=r"Positions of k follow the alphabet.*0 = f, 1 = m"):
        ost.fit_effects(data, **model).estimate("Eg1gk0")
    cells = data.groupby(["x", "k"], observed=True).y.agg(n="size", mean="mean", sd="std").reset_index()
    with pytest.warns(ost.OrderstatWarning, match="Positions of k follow the alphabet"):
        ost.from_cell_summaries(cells, treatment="x", categorical=["k"], variance="by_cell").estimate("Eg1gk0")
    fit = ost.fit_effects(data.assign(k=pd.Categorical(data.k, ["m", "f"])), **model)
    assert np.ptp(fit.estimate("Eg1gk0", "AE10[k=m]").estimate) == 0


def test_errors_name_their_cause(data):
    with pytest.raises(ost.DataError, match="which is the event"):
        ost.fit_effects(data.assign(y=np.where(data.binary, "Y", "N")), outcome="y", treatment="x", family="binomial")
    with pytest.raises(ost.DataError, match=r"one column here.*fit_repeated"):
        ost.fit_effects(data, outcome=["y", "v"], treatment="x")
    with pytest.raises(ost.DataError, match=r"2 rows of counts for 'low'.*Add up"):
        ost.from_counts(*[pd.Series([3, 4, 5], index=["low", "high", "low"])] * 2)
    with pytest.raises(ost.DataError, match="fill it down"):
        ost.fit_linear("y ~ g", data.assign(id=np.where(data.index % 4, np.nan, data.index)), cluster="id")
