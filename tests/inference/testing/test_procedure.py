import dataclasses
import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import orderstat as ost
from tests.helpers import MODEL, numerical_jacobian, random_cov, unit, within


def test_one_inequality_is_the_one_sided_t_test(data):
    two = data[data.x < 2]
    expected = stats.ttest_ind(two.y[two.x == 1], two.y[two.x == 0], alternative="greater")
    result = ost.fit_effects(two, outcome="y", treatment="x").test("AE10 > 0")
    assert result.statistic == pytest.approx(expected.statistic**2)
    assert [result.pvalue, result.type_c.pvalue, result.classical.pvalue / 2] == pytest.approx([expected.pvalue] * 3)


@pytest.mark.parametrize(
    ("means", "verdict"),
    [
        ((0, 4, 8), "established"),
        ((0, 0, 5), "supported"),
        ((0, 9, 4), "contradicted"),
        ((0, 0.2, 0.1), "inconclusive"),
    ],
)
def test_verdicts(means, verdict):
    result = unit(**dict(zip("abc", means, strict=True))).test("a < b < c")
    assert result.verdict == verdict
    assert f"{verdict.capitalize()} at the 5% level" in repr(result)


def test_parts_that_do_not_apply_are_none_with_a_reason():
    fit = unit(a=0.5, b=4)
    equal, mixed, between = fit.test("a = b"), fit.test("a = 0; b > 0"), fit.test("-3 < a < 3")
    assert (equal.type_a, equal.type_b, equal.type_c, equal.verdict) == (None, None, None, "contradicted")
    assert (mixed.type_c, mixed.verdict) == (None, "supported")
    assert (between.type_a, between.classical, between.verdict) == (None, None, "established")
    assert between.pvalue == pytest.approx(stats.norm.sf(2.5))
    assert all("no type" in result.notes[0] for result in (equal, mixed, between))


def test_a_statistic_of_zero_has_p_one_and_tiny_p_values_keep_their_digits():
    assert ost.from_estimates({"a": 0.3, "b": 0.1, "c": -0.7}, np.eye(3) / 7).test("a < b < c").pvalue == 1
    assert unit(a=30).test("a > 0").pvalue == pytest.approx(stats.norm.sf(30), rel=1e-10, abs=0)


@pytest.mark.parametrize("seed", range(25))
def test_types_a_and_b_add_up_to_the_classical_statistic(seed):
    rng = np.random.default_rng(seed)
    fit = ost.from_estimates(dict(zip("abcde", rng.normal(0, 5, 5), strict=True)), random_cov(rng, 5))
    matrix = rng.normal(size=(3 + seed % 4, 5)) + 3 * np.eye(1, 5)
    result = fit.test(ost.Constraints(matrix, matrix @ rng.normal(size=5), seed % 2), draws=200, rng=0)
    assert result.type_a.statistic + result.type_b.statistic == pytest.approx(result.classical.statistic)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("method", ["exact", "simulated-weights"])
def test_results_ignore_units_clause_order_and_redundancy(seed, method):
    rng = np.random.default_rng(seed)
    values, cov, scale = rng.normal(1, 3, 4), random_cov(rng, 4, 5), 10.0 ** rng.integers(-9, 10, 4)
    options = {"method": method, "rng": 1, "draws": None if method == "exact" else 2000}
    plain = ost.from_estimates(dict(zip("abcd", values, strict=True)), cov).test("a < b < c; d > 0.5", **options)
    scaled = ost.from_estimates(dict(zip("ABCD", values * scale, strict=True)), cov * np.outer(scale, scale))
    units = "; ".join(f"{name} := {name.upper()} / {size}" for name, size in zip("abcd", scale, strict=True))
    other = scaled.test(f"{units}; d > 0; 2*d > 1; c > a; c > b; b > a", **options)
    for part in ("type_a", "type_b", "type_c", "classical"):
        assert getattr(other, part).pvalue == pytest.approx(getattr(plain, part).pvalue, rel=1e-7)


def test_nonlinear_wald_is_equation_24():
    cov = np.array([[0.04, 0.01, 0], [0.01, 0.09, 0], [0, 0, 0.05]])
    fit = ost.from_estimates({"a": 1.0, "b": 1.2, "c": 1.9}, cov)

    def rows(t):
        return np.array([t[0] * t[1] - t[2], t[2] ** 2 - 2])

    def distance(t):
        return (t - fit.params) @ np.linalg.solve(cov, t - fit.params)

    best = optimize.minimize(
        distance, fit.params, method="COBYQA", constraints=optimize.NonlinearConstraint(rows, 0, np.inf)
    ).x
    jacobian, result = numerical_jacobian(rows, best), fit.test("a*b > c; c^2 > 2")
    assert result.type_b.statistic == pytest.approx(distance(best), rel=1e-5)
    assert result.type_a.statistic == pytest.approx(
        rows(best) @ np.linalg.solve(jacobian @ cov @ jacobian.T, rows(best)), rel=1e-4
    )
    assert result.restricted.active == ("a*b > c",)


@pytest.mark.parametrize(("a", "b"), [(1, -2), (-3, 2.5), (2.01, -2)])
def test_the_nearest_of_several_regions_is_found(a, b):
    assert unit(a=a, b=b).test("a*b > 0").type_b.statistic == pytest.approx(min(a**2, b**2))


def test_a_nonlinear_range_is_a_range():
    result = ost.from_estimates({"a": 3, "b": 1}, np.eye(2) / 100).test("a/b > 0.5; a/b < 2")
    assert result.type_a is None
    assert result.type_b.statistic == pytest.approx(100 / 5)  # the distance from the line a = 2b


def test_a_hypothesis_without_solutions_is_a_convergence_error():
    with pytest.raises(ost.ConvergenceError):
        unit(a=1, b=1).restrict("a^2 + b^2 < -1")


@pytest.mark.parametrize("hypothesis", ["0 < a < 0.5; b > 0", "(a, b) > (0, -a - b)"])
def test_type_b_holds_its_level_on_the_boundary(hypothesis):
    draws = np.random.default_rng(0).normal(size=(600, 2))
    rate = np.mean([unit(a=a, b=b).test(hypothesis, rng=0).type_b.pvalue <= 0.1 for a, b in draws])
    assert rate < 0.1 or within(rate, 0.1, 600)
    assert rate > 0.03


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": "fbar"}, "degrees of freedom"),
        ({"statistic": "lr"}, "likelihood"),
        ({"statistic": "Wald"}, "Did you mean 'wald'"),
        ({"method": "exact", "errors": "wild"}, "null-simulation"),
        ({"method": "exact", "draws": 10}, "no draws"),
        ({"errors": "residuals"}, "no residuals"),
        ({"alpha": 5}, "between 0 and 1"),
        ({"draws": 0}, "whole number"),
        ({"rng": "x"}, "seed"),
        ({"n_jobs": 0}, "workers"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_an_error(options, message):
    with pytest.raises(ost.DataError, match=message):
        unit(a=1).test("a > 0", **options)


def test_labelled_covariances_are_aligned():
    cov = pd.DataFrame(np.diag([9.0, 5, 1]), index=list("bza"), columns=list("bza"))
    assert ost.from_estimates({"a": 2, "b": 1}, cov).estimate("a", "b")["se"].tolist() == [1, 3]
    with pytest.raises(ost.DataError, match="no row and column for q"):
        ost.from_estimates({"a": 2, "q": 1}, cov)


def test_a_quantity_without_variance_cannot_be_tested():
    with pytest.raises(ost.DataError, match="standard error of 0"):
        ost.from_estimates({"a": 0.3, "b": 0.7}, [[1, -1], [-1, 1]]).test("a + b > 0.5")


def test_results_are_immutable_pickle_and_are_plain_json(data):
    state, before = np.random.get_state()[1].copy(), data.copy()  # noqa: NPY002
    fit = ost.fit_effects(data, **MODEL)
    results = [
        fit,
        fit.test("AE20 > AE10 > 0", method="null-simulation", draws=50),
        fit.restrict("ES20 > ES10"),
        fit.compare("AE10 > 0"),
    ]
    for result in results:
        copy = pickle.loads(pickle.dumps(result))
        assert json.loads(json.dumps(copy.to_dict(), allow_nan=False)) == result.to_dict()
        assert result.to_dict()["format"] == 1
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(result, dataclasses.fields(result)[0].name, None)
    with pytest.raises(ValueError, match="read-only"):
        results[1].weights.values[0] = 1
    pd.testing.assert_frame_equal(data, before)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


def test_workers_leave_ctrl_c_to_their_parent():
    code = (
        "import os, signal; from orderstat._batches import in_order;"
        "signal.signal(signal.SIGINT, signal.default_int_handler);"
        "print(*in_order(lambda _: os.kill(os.getpid(), signal.SIGINT) or 'alive', range(2), 2));"
        "print(signal.getsignal(signal.SIGINT) is signal.default_int_handler)"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert (run.stdout, run.stderr) == ("alive alive\nTrue\n", "")


def test_linearised_estimates_that_miss_an_impossible_hypothesis_say_so():
    fit = ost.from_estimates({"a": 0.5, "b": 0.7}, np.eye(2) / 100)
    with pytest.raises(ost.ConvergenceError, match="found no values at all"):
        fit.test("a^2 + b^2 < -1")
    with pytest.warns(ost.OrderstatWarning, match="linear approximation"):
        fit.test("a^2 + b^2 < -1", statistic="distance")
    assert not fit.test("a^2 + b^2 < 0.6", statistic="distance").restricted.notes


def test_an_estimate_with_next_to_no_error_excuses_no_violation():
    fit = ost.from_estimates({"a": 1.0, "b": 1.0, "known": 5.0}, np.diag([0.01, 0.01, 1e-32]))
    assert fit.restrict("a * b = 1.44").params.tolist() == pytest.approx([1.2, 1.2, 5])


@pytest.mark.parametrize("hypothesis", ["a*b > 0; a/b < 0", "a*b > 0; a/d = 0"])
def test_clauses_that_depend_on_each_other_at_the_restricted_estimates_are_explained(hypothesis):
    with pytest.raises(ost.OrderstatError, match="depend on"):
        ost.from_estimates({"a": 0.5, "b": 0.4, "d": 1}, np.eye(3) / 25).test(hypothesis)
