"""Several inequalities at one familywise level: max-t p-values and simultaneous lower bounds."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import pandas as pd
from scipy import special
from scipy.optimize import brentq

from ...._arrays import Array, norms
from ...._options import probability
from ....distributions.maximum import MaxT, max_t
from ....errors import Applies, ConvergenceError, issue
from ....language.hypothesis import Hypothesis
from ....language.links import straightened
from ...estimating.intervals import t_quantile
from ...model import Model
from ..computing.mixing import require_variance
from ..computing.options import statistic_for
from ..computing.statistics import LIKELIHOOD_STATISTICS, REFITTING_STATISTICS
from ..computing.steps import Steps, model_steps, step_degrees, step_statistics


@dataclass(frozen=True, eq=False)
class Comparisons:
    """A family of inequalities, each tested by the statistic `name`."""

    model: Model
    family: Hypothesis
    name: str

    @cached_property
    def steps(self) -> Steps:
        return model_steps(self.model, self.family, self.name)

    @cached_property
    def _testing(self) -> Model:
        return self.model.for_likelihood() if self.name in LIKELIHOOD_STATISTICS else self.model

    @cached_property
    def df(self) -> Array:
        return np.asarray(step_degrees(self.model.estimates, self.family, self.name)[0])

    @cached_property
    def rows(self) -> Array:
        """The comparisons' whitened Jacobian, whose rows correlate as their statistics do."""
        return np.asarray(straightened(self.family.written).at(self._testing.probe[0])[1] @ self._testing.root)

    @property
    def _one_variance(self) -> bool:
        """Whether all statistics have the same denominator, as a multivariate t vector does."""
        jacobian = self.family.written.at(self.model.theta)[1]
        return self.model.estimates.df.shares_variance(jacobian) and np.allclose(self.df, self.df[0], rtol=0, atol=1e-6)

    def adjusted(self, among: Array | slice = slice(None), sign: float = 1.0) -> MaxT:
        """Return the single-step and step-down max-t p-values (Westfall and Young 1993).

        With a `sign` of -1, they are those of the opposite inequalities.
        """
        statistics = sign * self.steps.statistics[0, among]
        if self._one_variance:
            return max_t(self.rows[among], statistics, float(self.df[0]))
        # Each statistic has its own variance estimate: take it to the normal scale by its own degrees of freedom.
        tails = np.maximum(special.stdtr(self.df[among], -np.abs(statistics)), 1e-300)
        normal = -np.sign(statistics) * special.ndtri(tails)
        return max_t(self.rows[among], normal, np.inf)

    def critical_values(self, adjusted: MaxT, alpha: float) -> Array:
        """Return, for each row, what its statistic has to exceed in the single-step max-t test."""
        critical = np.full(len(self.df), adjusted.critical(alpha))
        return critical if self._one_variance else t_quantile(special.ndtr(critical), self.df)

    def table(self, level: float) -> pd.DataFrame:
        """Return the table of `Fit.bounds`: margins, max-t p-values and simultaneous lower bounds."""
        alpha = 1 - probability("level", level)
        adjusted = self.adjusted()
        lower = [self.lower_bound(row, critical) for row, critical in enumerate(self.critical_values(adjusted, alpha))]
        columns = {
            "margin": self.steps.margins[0],
            "se": self.steps.standard_errors[0],
            "statistic": self.steps.statistics[0],
            "pvalue": adjusted.single_step,
            "stepdown": adjusted.step_down,
            "lower": lower,
        }
        index = [f"{step.text} ({step.side})" if step.side else step.text for step in self.family.steps]
        return pd.DataFrame(columns, index=index)

    def lower_bound(self, row: int, critical: float) -> float:
        """Return a lower bound by test inversion: the smallest margin not rejected, or minus infinity."""
        if self.name not in REFITTING_STATISTICS:
            return float(self.steps.margins[0, row] - critical * self.steps.standard_errors[0, row])
        model = self._testing
        alone = self.family.only(row)
        margin = alone.written.at(model.theta)[0][0]

        @cache
        def excess(bound: float) -> float:
            """Return how far the statistic of the null that the margin is `bound` lies above the critical value."""
            if bound == margin:
                return -critical
            moved = replace(alone, written=replace(alone.written, rhs=alone.written.rhs + bound))
            step = step_statistics(model.estimates, moved, self.name, model.methods.maximum_likelihood, "auto")
            if step.by_ratio[0, 0]:
                raise ConvergenceError("No fit has this margin.")
            return float(step.statistics[0, 0] - critical)

        # Walk away from the estimate until the test rejects. A step that leaves what is possible is halved.
        inner = margin
        stride = np.copysign(norms(self.rows[row]) * max(abs(critical), 1), critical)
        failures = 0
        for _ in range(14):
            try:
                if excess(inner - stride) * critical >= 0:
                    return float(brentq(excess, inner - stride, inner, xtol=1e-6 * abs(stride)))
                inner -= stride
                if not failures:
                    stride *= 2
            except ConvergenceError:
                failures += 1
                stride /= 2
                if failures > 4:
                    break
        return -np.inf


def comparisons_of(model: Model, family: Hypothesis) -> Comparisons:
    """Return the family's comparisons by the model's default statistic, after checking that each can be tested."""
    comparisons = Comparisons(model, family, statistic_for(model, family, "auto", jointly=False))
    require_variance([step.text for step in family.steps], norms(comparisons.rows) != 0)
    if comparisons.name not in LIKELIHOOD_STATISTICS:
        issue(model.cautions_that(Applies.TO_NORMAL) or model.cautions_that(Applies.TO_WALD))
    return comparisons
