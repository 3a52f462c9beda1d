"""Simulated results of several shapes. `make notebooks` writes how they print to `printed/`."""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import orderstat as ost
from tests.helpers import ROOT

FOLDER = ROOT / "tests" / "report" / "printed"


def trial():
    rng = np.random.default_rng(11)
    data = pd.DataFrame({"dose": np.repeat([0, 5, 10, 20], 40), "sex": ["female", "male"] * 80})
    data["age"] = rng.normal(60, 8, 160)
    rank = np.repeat(range(4), 40)
    data["score"] = 20 + 3 * rank * np.where(data.sex == "male", 0.5, 1) + rng.normal(0, 3, 160)
    data["cured"] = rng.binomial(1, 0.2 + 0.17 * rank)
    data["months"] = rng.exponential(np.exp(-0.5 * rank - 0.03 * (data.age - 60)))
    return data


def results():
    data = trial()
    fit = ost.fit_linear("score ~ C(dose) * sex", data)
    counts = ost.from_counts({"placebo": 40, "ref": 120, "new": 112}, {"placebo": 100, "ref": 200, "new": 200})
    return {
        "non-inferiority": counts.test("ref > placebo; new > ref - 0.15", claim="every"),
        "equivalence": fit.test("abs(female[dose=0] - male[dose=0]) < 2"),
        "comparison": fit.compare({"rise": "increasing(dose)", "plateau": "`0` < `5` = `10` = `20`"}),
        "sample-size": ost.sample_size(ost.Population({"placebo": 0, "drug": 0.5}), "AE10 > 0", rng=1),
        "by-group": fit.test("increasing(dose) for each sex"),
        "contradicted": fit.test("decreasing(dose)"),
        "difference": fit.test("gap := female - male; increasing(dose, gap)"),
        "odds": ost.from_model(smf.logit("cured ~ C(dose) + age", data).fit(disp=0)).test("increasing(dose)"),
        "no-factor": ost.from_estimates({"a": 0, "b": 0.5, "c": 5}, np.eye(3), df=20).test("(a, b) < c; a = b"),
        "trend": fit.trend("increasing(dose)"),
    }


def printed(result):
    return f"{result!r}\n\n{result.apa()}\n"
