"""The published figures and the output of the R packages."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import orderstat as ost
from tests.helpers import SHARED, needs_shared

pytestmark = needs_shared


@pytest.mark.parametrize(
    "topic",
    [
        "core",
        "weights",
        "effects",
        "models",
        "compare",
        "latent",
        "formulas",
        "level",
        "claims",
        "designs",
        "libraries",
        "cones",
        "files",
        "faults",
        "exports",
        "shapes",
        "regressions",
        "mixed",
        "scan",
        "meaning",
        "margins",
        "trials",
        "planning",
        "curves",
        "optima",
        "engine",
    ],
)
def test_reference_values_hold(topic):
    run = subprocess.run(
        [sys.executable, SHARED / "reference" / "check", "--topic", topic], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout + run.stderr
    held, _, total = run.stdout.split()[:3]
    assert int(held) == int(total) > 0


def test_likelihood_ratio_is_lavaans_reported_value_plus_the_term_for_cell_sizes():
    data = pd.read_csv(SHARED / "data" / "nonortho.csv")
    cell, y = (3 * data.x + data.z).to_numpy(), data.y.to_numpy()
    n = np.bincount(cell)

    def loglik(t):
        return np.array([-len(y) / 2 * np.log(np.mean((y - t[cell]) ** 2)), n @ (t[9:] - np.logaddexp.reduce(t[9:]))])

    def effects(t):
        return np.diff(t[:9].reshape(3, 3) @ np.exp(t[9:] - np.logaddexp.reduce(t[9:])).reshape(3, 3).sum(axis=0))

    free = np.append(np.bincount(cell, y) / n, np.log(n))
    options = {"ftol": 1e-13, "maxiter": 999}
    null = minimize(lambda t: -loglik(t).sum(), free, constraints={"type": "eq", "fun": effects}, options=options).x
    outcomes, sizes = 2 * (loglik(free) - loglik(null))
    fit = ost.fit_effects(data, outcome="y", treatment="x", categorical=["z"], estimator="ml")
    assert outcomes == pytest.approx(2.598534431, abs=1e-3)
    assert fit.test("AE20 > AE10 > 0", statistic="lr").statistic == pytest.approx(outcomes + sizes, abs=1e-5)


def test_latent_likelihood_ratios_are_lavaans_reported_values_plus_the_term_for_cell_sizes():
    measurement = {"pre": ["y11", "y21", "y31"], "post": ["y12", "y22", "y32"]}
    fit = ost.fit_effects(
        pd.read_csv(SHARED / "data" / "mdrs2016.csv"),
        outcome="post",
        treatment="x",
        categorical=["k"],
        continuous=["pre"],
        measurement=measurement,
        variance="by_cell",
    )
    log_n = fit.params.filter(like="LogN")

    def size_term(hypothesis):
        change = fit.restrict(hypothesis).params[log_n.index] - log_n
        return 2 * np.exp(log_n) @ (np.expm1(change) - change)

    result, null, order = (
        fit.test("AE10 > AE20 > 0", statistic="lr"),
        size_term("AE10 = AE20 = 0"),
        size_term("AE10 > AE20 > 0"),
    )
    assert result.type_a.statistic - (null - order) == pytest.approx(147.6049104, abs=1e-3)
    assert result.type_b.statistic - order == pytest.approx(42.55644986, abs=1e-3)


@pytest.mark.parametrize(
    ("weights", "shown"), [("fixed", "F-bar(32) = 27.590"), ("stochastic", "weights are stochastic")]
)
def test_command_line_reports_the_anger_example(weights, shown):
    flags = "--outcome Anger --treatment Group --levels No,Physical,Behavioral,Both --continuous Age"
    flags += f" --group-weights {weights}"
    command = [
        sys.executable,
        "-m",
        "orderstat",
        "test",
        SHARED / "data" / "anger.csv",
        "AE30 > AE20 > AE10 > 0",
        "--details",
        *flags.split(),
    ]
    assert shown in subprocess.run(command, capture_output=True, encoding="utf-8", check=True).stdout
