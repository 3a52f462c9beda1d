"""Every family and link can be planned, with and without random terms."""

import re

import numpy as np
import pytest
from scipy import special

import orderstat as ost
from orderstat.estimation.responses import RESPONSES
from tests.generated import reports

VALUES = {"gaussian": [1, 1.5, 2], "binomial": [0.1, 0.14, 0.2], "ordinal": [0, 0.3, 0.6], "cox": [12, 9, 6]}
SPREAD = {
    "negative-binomial": {"dispersion": 0.5},
    "gamma": {"dispersion": 0.3},
    "ordinal": {"categories": [0.3, 0.4, 0.3]},
    "cox": {"follow_up": 10},
}
LINKS = {
    "identity": np.asarray,
    "log": np.log,
    "logit": special.logit,
    "probit": special.ndtri,
    "cloglog": lambda chance: np.log(-np.log(1 - chance)),
    "inverse": np.reciprocal,
    None: lambda median: -np.log(median),
}
MODELS = [(name, link, mixed) for name, family in RESPONSES.items() for link in family.links for mixed in (False, True)]


@pytest.mark.parametrize(("family", "link", "is_mixed"), [*MODELS, ("cox", None, False)])
def test_a_fit_to_drawn_data_finds_what_was_planned(family, link, is_mixed):
    model = {} if family == "cox" else {"family": family, "link": link}
    formula = "Surv(y, event) ~ g" if family == "cox" else "y ~ g + (1 | id)" if is_mixed else "y ~ g"
    units = {"random": {"id": 0.1 if link == "inverse" else 0.3}, "replicates": 10} if is_mixed else {}
    values = VALUES.get(family, [1, 1.5, 2])
    expected = {"g": ["low", "mid", "high"], "y": values}
    population = ost.RegressionPopulation(formula, expected, **model, **units, **SPREAD.get(family, {}))
    n = 300 if is_mixed else 3000
    fit = ost.fit_regression(formula, population.draw(n, rng=1), **model)

    on_link = np.array(values) if family == "ordinal" else LINKS[link](np.array(values))
    steps = fit.estimate("Fitted[g=mid] - Fitted[g=low]", "Fitted[g=high] - Fitted[g=low]")
    assert (abs(steps.estimate - (on_link[1:] - on_link[0])) < 3 * steps.se).all()

    again = ost.RegressionPopulation.from_fit(fit)
    found = again.expected.y.to_numpy() if family == "ordinal" else LINKS[link](again.expected.y.to_numpy())
    assert list(found[1:] - found[0]) == pytest.approx(list(steps.estimate))
    assert family == "ordinal" or list(again.expected.y) == pytest.approx(values, rel=0.25)
    spreads = [getattr(each._truth.distribution, "dispersion", 1) for each in (again, population)]
    assert spreads[0] == pytest.approx(spreads[1], rel=0.2)

    # The fast way's errors are those of the fit, and it rejects as often as they say.
    step = fit.estimate("high - mid").iloc[0]
    hypothesis = f"high - mid > {step.estimate - 1.645 * step.se}"
    if link != "inverse":  # there a constant has the opposite direction
        planned = ost.power(again, hypothesis, n, statistic="wald", draws=1000, rng=1)
        assert planned.power == pytest.approx(0.5, abs=0.06 + 3 * planned.mc_error)
    result = ost.power(population, "increasing(g)", n // 10, test="trend", method="refit", draws=2, rng=1)
    assert np.isfinite(result.power)
    assert result.table.failed.item() == 0
    assert not re.search(r"\b(nan|None|inf)\b", result.apa() + str(population) + str(again))
    reports.check_saved_copy(result)
