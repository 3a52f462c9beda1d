import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest

import orderstat as ost
from tests.helpers import study


@pytest.fixture(scope="module")
def table():
    data = study(600, seed=2).assign(
        z=lambda d: d.z.round().clip(-1, 2), y=lambda d: d.y.round(), site=lambda d: d.site % 9
    )
    counted = data.groupby(["g", "k", "z", "y", "site"], as_index=False).size()
    counted["size"] *= 1 + counted.index % 3
    counted = counted.assign(high=(counted.y > 0) * 1, count=counted.y.abs(), cost=np.exp(counted.y / 3))
    counted.loc[5, "z"] = np.nan
    return pd.concat([counted, counted[:1].assign(g="nobody", size=0)], ignore_index=True)


def formula(text, **options):
    return partial(ost.fit_regression, text, **options), "a < b < c", ["c - a", "Slope[z]"]


def effects(outcome, **options):
    model = {"outcome": outcome, "treatment": "g", "categorical": ["k"], "continuous": ["z"], **options}
    return partial(ost.fit_effects, **model), "a < b < c", ["AE[c]", "ES[b]", "AdjM[a, k=f]"]


MODELS = {
    "linear": (*formula("y ~ g * z")[:2], ["c", "Slope[z]"]),
    "standardized": (partial(ost.fit_linear, "y ~ k + z"), "Std[z] > 0.5", ["Std[z]"]),
    "robust": formula("y ~ g + z", variance="HC3"),
    "clustered": formula("y ~ g + z", cluster="site"),
    "ranks": formula("rank(y) ~ g + scale(z)"),
    "binomial": formula("high ~ g + z", family="binomial"),
    "robust binomial": formula("high ~ g + z", family="binomial", variance="HC3"),
    "poisson": formula("count ~ g + z", family="poisson"),
    "negative binomial": formula("I(count^2) ~ g + z", family="negative-binomial"),
    "gamma": formula("cost ~ g + z", family="gamma"),
    "ordinal": formula("y ~ g + z", family="ordinal"),
    "robust ordinal": formula("y ~ g + z", family="ordinal", variance="HC1"),
    "cox": formula("Surv(cost, high) ~ g + z"),
    "effects": effects("y"),
    "skewed effects": effects("cost", variance="by_cell"),
    "robust effects": effects("y", variance="HC3"),
    "binary effects": effects("high", family="binomial"),
    "count effects": effects("count", family="poisson"),
}


@pytest.mark.parametrize("name", MODELS)
def test_frequencies_give_the_result_of_the_expanded_rows(table, name):
    fitting, hypothesis, names = MODELS[name]
    with warnings.catch_warnings(action="ignore"):
        counted, rows = fitting(table, frequencies="size"), fitting(table.loc[table.index.repeat(table["size"])])
        pd.testing.assert_frame_equal(counted.estimate(*names), rows.estimate(*names), rtol=1e-5)
        ours, theirs = (fit.test(hypothesis) for fit in (counted, rows))
        assert (ours.statistic, ours.type_c.pvalue) == pytest.approx((theirs.statistic, theirs.type_c.pvalue), rel=1e-5)
        assert (counted.nobs, ours.type_c.df, ours.cautions) == (
            rows.nobs,
            pytest.approx(theirs.type_c.df),
            theirs.cautions,
        )
        if counted._model.estimates.has_likelihood and name != "standardized":
            values = [fit.compare([hypothesis], criterion="goric").table.value.tolist() for fit in (counted, rows)]
            assert values[0] == pytest.approx(values[1], rel=1e-6)
    assert counted.to_dict()["model"]["groups"] == rows.to_dict()["model"]["groups"]


@pytest.mark.parametrize("name", ["linear", "binomial", "effects", "binary effects"])
def test_null_simulation_draws_the_expanded_rows(table, name):
    fitting = MODELS[name][0]
    with warnings.catch_warnings(action="ignore"):
        fits = fitting(table, frequencies="size"), fitting(table.loc[table.index.repeat(table["size"])])
        options = {
            "method": "null-simulation",
            "draws": 199,
            "rng": 1,
            "errors": "normal" if name.startswith("bin") else "wild",
        }
        ours, theirs = (fit.test("b < c", **options).pvalue for fit in fits)
    assert ours == theirs


@pytest.mark.parametrize("name", ["linear", "robust", "binomial", "ordinal", "effects", "binary effects"])
def test_a_billion_rows_are_not_expanded(table, name):
    fitting, _, (quantity, *_) = MODELS[name]
    with warnings.catch_warnings(action="ignore"):
        small, large = (fitting(table.assign(size=table["size"] * n), frequencies="size") for n in (10**4, 10**6))
        assert large.estimate(quantity).se.item() == pytest.approx(small.estimate(quantity).se.item() / 10, rel=1e-4)
        with pytest.raises(ost.DataError, match="the limit is 2,000,000"):
            fitting(table.assign(size=table["size"] * 10**6), frequencies="size", cluster="site", variance="HC1")


def test_weights_that_look_like_frequencies_are_warned_about():
    counts = pd.DataFrame({"g": list("aabb"), "y": [0, 1, 0, 1], "n": [90, 10, 40, 60]})
    for fitting in (partial(ost.fit_linear, "y ~ g"), partial(ost.fit_effects, outcome="y", treatment="g")):
        with pytest.warns(ost.OrderstatWarning, match="use frequencies='n'"):
            fitting(counts, sample_weights="n")
    survey = study().assign(n=np.arange(240) % 50 + 500)
    assert not ost.fit_linear("binary ~ g", survey, sample_weights="n").cautions


@pytest.mark.parametrize("value", [1.5, -1, np.nan])
def test_a_frequency_is_a_whole_number(value):
    with pytest.raises(ost.DataError, match="data row 2, but a frequency"):
        ost.fit_linear("y ~ 1", {"y": [1, 2, 3], "n": [2, value, 1]}, frequencies="n")
