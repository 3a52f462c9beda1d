"""The test of proportional hazards, against a hand calculation, least squares and R."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from orderstat.estimation.checks.proportionality import hazards_pvalues


def test_residuals_that_change_sign_halfway_give_the_statistic_worked_out_by_hand():
    """Ten events have the centred ranks -4.5, ..., 4.5, whose squares add up to 82.5.

    Residuals of -1 and then 1 have the variance 1 and the score 2 (0.5 + 1.5 + 2.5 + 3.5 + 4.5) = 25.
    """
    residuals = np.repeat([-1.0, 1.0], 5)[:, None]
    found = hazards_pvalues(residuals, 2.0 ** np.arange(10), {"x": np.eye(1)})
    assert found["x"] == pytest.approx(stats.chi2.sf(25**2 / 82.5, 1))


@pytest.mark.parametrize("columns", [[0], [1, 2], [0, 1, 2]])
def test_a_terms_statistic_is_n_times_what_it_adds_to_r_squared_for_the_ranks_of_time(columns):
    """Simulated: correlated residuals, of which the first drifts with time."""
    rng = np.random.default_rng(1)
    times = rng.exponential(size=60)
    residuals = rng.normal(size=(60, 3)) + rng.normal(size=(60, 1)) + np.outer(times, [0.5, 0, 0])
    residuals -= residuals.mean(axis=0)

    def r_squared(predictors):
        return sm.OLS(stats.rankdata(times), np.column_stack([np.ones(60), predictors])).fit().rsquared

    statistic = 60 * (r_squared(residuals) - r_squared(np.delete(residuals, columns, axis=1)))
    found = hazards_pvalues(residuals, times, {"term": np.eye(3)[columns]})
    assert found["term"] == pytest.approx(stats.chi2.sf(statistic, len(columns)))


def test_the_ovarian_trial_has_nearly_the_global_statistic_of_cox_zph():
    """From R's survival 3.5-3, with `fit <- coxph(Surv(futime, fustat) ~ age + rx + ecog.ps, ovarian)`.

    The table has the event times and `residuals(fit, "schoenfeld")`. `cox.zph(fit, "rank")` gives 3.909 on 3 degrees of
    freedom. It uses the model's information in place of the residuals' covariance, so the agreement is only rough.
    """
    table = np.array([
        [59, 2.579, -0.134, -0.466], [115, 5.282, -0.162, -0.564], [156, -0.603, -0.228, 0.207],
        [268, 7.339, -0.264, 0.240], [329, -15.993, -0.554, -0.496], [353, 3.931, 0.441, 0.499],
        [365, 5.540, 0.486, -0.450], [431, -7.977, -0.409, -0.547], [464, -1.965, 0.523, 0.483],
        [475, 0.832, 0.555, 0.513], [563, -0.259, 0.355, 0.277], [638, 1.294, -0.611, 0.304],
    ])  # fmt: skip
    found = hazards_pvalues(table[:, 1:], table[:, 0], {"all": np.eye(3)})
    assert stats.chi2.isf(found["all"], 3) == pytest.approx(3.909, rel=0.2)
