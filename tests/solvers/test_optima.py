"""No optimum is believed: a search that runs away or stops short is found out. All data are simulated."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.optimize import brentq

import orderstat as ost
from orderstat.errors import quietly
from orderstat.solvers import kkt, sqp
from orderstat.solvers.descent import Problem, half_square
from orderstat.solvers.newton import maximise_one
from tests.generated.cases import Case
from tests.validation.screening import COUNTS, ORDER, simulated


def steep_counts(rates, seed):
    level = np.repeat(np.arange(len(rates)), 10)
    counts = np.random.default_rng(seed).poisson(np.take(rates, level))
    return pd.DataFrame({"g": level, "s": np.tile([-1, 1], len(level) // 2), "y": counts})


def likelihood_ratio_by_faces(data):
    """Type A of a rising order: statsmodels' fit on each face of the cone, whose steps are columns of their own."""
    above = np.column_stack([data.g >= level for level in range(1, data.g.max() + 1)]).astype(float)
    others = np.column_stack([np.ones(len(data)), data.s, above * data.s.to_numpy()[:, None]])
    deviances = []
    for is_free in product([False, True], repeat=above.shape[1]):
        fit = sm.GLM(data.y.to_numpy(), np.hstack([others, above[:, is_free]]), sm.families.Poisson()).fit()
        if (fit.params[others.shape[1] :] >= 0).all():
            deviances.append(fit.deviance)
    return deviances[0] - min(deviances)


@pytest.mark.filterwarnings("ignore:The counts vary")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rates", [(1, 2, 4, 8), (2, 2, 20), (1, 1, 10, 40), (3, 2, 5000)])
def test_steep_counts_have_the_likelihood_ratio_of_the_best_face(rates, seed):
    data = steep_counts(rates, seed)
    fit = ost.fit_regression("y ~ C(g) * C(s)", data, family="poisson", variance="pooled")
    assert fit.test("increasing(g)", statistic="lr").statistic == pytest.approx(likelihood_ratio_by_faces(data))
    result = fit.test("increasing(g)")
    assert (result.statistic_name, result.comparisons.status.iloc[-1]) == ("score", "shown")


def test_a_distant_point_does_not_loosen_the_check():
    """The constraint is slack there, so the whole gradient is unaccounted for."""
    far = np.array([1e100, 0])
    assert kkt.verified(far, np.array([0, 5.0]), far[:1], np.eye(1, 2), 0, distance=10) is None


@pytest.mark.parametrize(("loss", "passes"), [(3.0, True), (3.1, False), (np.nan, False), (np.inf, False)])
def test_a_stationary_point_must_be_finite_and_no_worse_than_a_known_one(loss, passes):
    assert kkt.is_optimum(0.0, 1e-6, loss, known_loss=3.0) == passes


def test_searches_that_all_fail_are_an_error_that_does_not_blame_the_hypothesis(monkeypatch):
    fit = ost.fit_regression("y ~ C(g)", steep_counts((1, 2, 40), 0), family="poisson", variance="pooled")
    for search in ("newton_steps", "_slsqp", "_projected_gradient"):
        monkeypatch.setattr(sqp, search, lambda problem, start, *_, **__: np.full_like(start, -3e128))
    monkeypatch.setattr(sqp, "by_descent", lambda *_, **__: None)
    with pytest.raises(ost.ConvergenceError, match="did not converge from any start") as caught:
        fit.restrict("`0` = `2`")
    assert "hypothesis" not in str(caught.value)


def test_a_search_that_fails_from_its_start_is_tried_from_another():
    def local(theta):
        """At 0 the gradient points down a cliff."""
        gradient = -1.0 if theta[0] == 0 else 2 - theta[0]
        return -np.inf if theta[0] < 0 else -((theta[0] - 2) ** 2) / 2, np.array([gradient]), np.eye(1)

    found = maximise_one(local, np.zeros(1), 20, 1e-10)
    assert (found.converged, found.theta[0]) == (True, pytest.approx(2))


@pytest.mark.parametrize(("bend", "tilt"), [(1e3, 0.3), (1e4, 0.01)])
def test_the_nearest_point_of_a_sharply_bent_constraint_is_found(bend, tilt):
    def constraint(points, which=None):
        x, y, z = points.T
        gradient = np.stack([np.ones_like(x), tilt - 2 * bend * y, 1 - 0.4 * z], axis=1)
        return (x + tilt * y + z - 2 - bend * y**2 - 0.2 * z**2)[:, None], gradient[:, None]

    def stationary(multiplier):
        """Lagrange's condition, that the point is the multiplier times the gradient, solved by hand."""
        return multiplier * np.array([[1, tilt / (1 + 2 * bend * multiplier), 1 / (1 + 0.4 * multiplier)]])

    expected = stationary(brentq(lambda multiplier: constraint(stationary(multiplier))[0].item(), 0, 5))
    found = sqp.solve_one(Problem(half_square, constraint, 0, 3, 0.0), [np.zeros(3)])
    assert found.point == pytest.approx(expected, abs=1e-6)


def test_a_restricted_fit_that_the_null_fit_beats_is_sought_again():
    name = "outcome=y,treatment=g,categorical=s,continuous=x,family=poisson,variance=pooled"
    with quietly():
        fit = Case(name, "lopsided", seed=1).fit
        restricted, null = (fit.test(text, statistic="lr") for text in ("d1 = d2 < d3", "d1 = d2 = d3"))
    assert restricted.type_b.statistic <= null.statistic + 0.01


def test_a_concave_shape_is_tested_under_separation():
    """The best concave fit to the shares 0, 0 and 1/2 is the limit of the straight line, and so is perfect."""
    data = {"g": np.repeat([0, 1, 2], 12), "y": np.r_[np.zeros(24), np.tile([0, 1], 6)]}
    with pytest.warns(ost.OrderstatWarning):
        result = ost.fit_regression("y ~ C(g)", data, family="binomial").test("concave(g)")
    assert result.type_b.statistic == pytest.approx(0, abs=1e-4)


def test_a_simulated_draw_with_dependent_rows_stops_no_other():
    data = simulated(60, np.array([0, 3, 5]) / np.sqrt(60), seed=14)
    fit = ost.fit_effects(data, **{**COUNTS, "categorical": []})
    result = fit.test(ORDER, method="null-simulation", draws=999, rng=14)
    assert result.pvalue == pytest.approx(fit.test(ORDER).pvalue, abs=0.04)


@pytest.mark.parametrize("term", ["poly(x, 3)", "x + I(x^2) + I(x^3)"])
def test_a_chain_of_slopes_on_a_cubic_is_its_two_ends(term):
    """The second derivative is linear, so the slopes fall throughout just if they fall at both ends."""
    rng = np.random.default_rng(0)
    x = rng.uniform(20, 70, 150)
    data = {"x": x, "y": rng.normal(np.sin(x / 20))}
    chain = " > ".join(f"Slope[x, x={value}]" for value in range(25, 66, 4))
    raw = ost.from_model(smf.ols("y ~ x + x2 + x3", {**data, "x2": x**2, "x3": x**3}).fit())
    ends = raw.test("x2 + 3 * 27 * x3 < 0; x2 + 3 * 63 * x3 < 0")
    result = ost.fit_linear(f"y ~ {term}", data).test(chain)
    assert (result.statistic, result.pvalue) == pytest.approx((ends.statistic, ends.pvalue))


def test_a_grid_of_slopes_on_a_spline_has_the_weights_that_simulation_finds():
    rng = np.random.default_rng(0)
    x = rng.uniform(20, 70, 150)
    fit = ost.fit_linear("y ~ bs(x, df=4)", {"x": x, "y": rng.normal(x / 50)})
    grid = "; ".join(f"Slope[x, x={value}] > 0" for value in range(25, 66, 3))
    exact, drawn = (fit.test(grid, method=method, rng=1).weights.values for method in ("exact", "simulated-weights"))
    np.testing.assert_allclose(exact, drawn, atol=0.006)


def test_a_curvature_is_no_trend():
    with pytest.raises(ost.HypothesisError, match="compares slopes"):
        ost.fit_linear("y ~ C(g)", steep_counts((5, 6, 7), 0)).trend("concave(g)")
