"""A generalized mixed model's corrections for few units, in a design where they have a closed form.

With large Poisson counts, the log of each unit's mean count is as good as observed. A random intercept and two equal
arms then make the normal model of the two-sample t test, with n units and the residual sum of squares S. In it:

- maximum likelihood gives the variance S / n, and the log of its root has the information 2 n;
- REML adds 2 log(sd) to the log-likelihood, one for each mean. One Newton step adds 2 / (2 n) to log(sd), which to
  first order multiplies the variance by 1 + 2 / n;
- the log variance has the sampling variance 2 / n, so Satterthwaite's degrees of freedom are n.

The t test has S / (n - 2) and n - 2 degrees of freedom, so the corrected variance is 1 - 4 / n^2 times its variance.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import orderstat as ost

pytestmark = pytest.mark.filterwarnings("ignore:The 6 units of id leave 4")


@pytest.fixture(scope="module", params=[6, 12])
def trial(request):
    """The number of units, the fit to their simulated counts, and the closed form's difference and standard error."""
    n = request.param
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.repeat(range(n), 4), "arm": np.repeat(["a", "b"], 2 * n)})
    data["y"] = rng.poisson(np.exp(7 + 0.5 * (data.arm == "b") + rng.normal(0, 0.5, n)[data.id]))
    a, b = np.log(data.groupby("id").y.mean().to_numpy()).reshape(2, -1)
    squares = ((a - a.mean()) ** 2).sum() + ((b - b.mean()) ** 2).sum()
    variance = squares / n * (1 + 2 / n)
    fit = ost.fit_regression("y ~ arm + (1 | id)", data, family="poisson")
    return n, fit, b.mean() - a.mean(), np.sqrt(variance * (2 / n + 2 / n))


def test_the_standard_error_is_one_newton_step_from_maximum_likelihood_toward_reml(trial):
    _, fit, difference, se = trial
    step = fit.test("b > a").steps[0]
    assert (step.estimate, step.se) == pytest.approx((difference, se), rel=0.01)


def test_the_degrees_of_freedom_are_those_of_the_units_and_not_of_the_counts(trial):
    n, fit, _, _ = trial
    step = fit.test("b > a").steps[0]
    assert step.df == pytest.approx(n, abs=0.5)
    assert step.pvalue == pytest.approx(stats.t.sf(step.statistic, n), rel=0.05)


def test_an_interval_has_both_corrections(trial):
    n, fit, _, se = trial
    found = fit.estimate("b - a").iloc[0]
    assert (found.upper - found.lower) / 2 == pytest.approx(stats.t.ppf(0.975, n) * se, rel=0.015)
