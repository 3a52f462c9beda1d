"""A comparison's support as a function of the estimates, for many simulated studies at once.

The hypotheses are linearised, and the estimates are normal with the fit's covariance.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._arrays import Array, apply, as_divisor, norms, triangular
from ...distributions.polytope import rough_log_probabilities
from ...language.hypothesis import Hypothesis
from ...solvers.batch import Projector, least_distances
from ...solvers.kkt import orthogonal_to
from ..model import Model


def shortest_step(rows: Array, changes: Array) -> tuple[Array, bool]:
    """Return the minimum-norm least-squares solution `u` of `rows @ u = changes`, and whether it is exact.

    Each equation is measured in its row's standard errors.
    """
    lengths = as_divisor(norms(rows))
    unit, wanted = rows / lengths[:, None], changes / lengths
    step = np.linalg.lstsq(unit, wanted, rcond=1e-9)[0]
    is_exact = norms(unit @ step - wanted) <= 1e-6 * (1 + norms(wanted))
    return step, bool(is_exact)


@dataclass(frozen=True, eq=False)
class Region:
    """A linearised hypothesis: the whitened steps `u` from the estimates at which `values + rows @ u >= 0`.

    The first `n_equalities` rows are equalities.
    """

    values: Array
    rows: Array
    n_equalities: int
    independent: bool
    is_cone: bool

    @classmethod
    def of(cls, model: Model, hypothesis: Hypothesis) -> "Region":
        values, jacobian = hypothesis.rows.at(model.theta)
        return cls(values, jacobian @ model.root, hypothesis.n_equalities, hypothesis.independent, hypothesis.is_cone)

    def projected(self, values: Array) -> tuple[Array, Array]:
        """Return, for a batch of the rows' values, the squared distance to the region and how many rows bind."""
        if not self.is_cone:
            return least_distances(self.rows, values, self.n_equalities)
        multipliers = Projector(self.rows[None], self.n_equalities, self.independent, len(values)).multipliers(values)
        binding = self.n_equalities + (multipliers[:, self.n_equalities :] > 0).sum(axis=1)
        return norms(multipliers @ self.rows) ** 2, binding

    def given_equalities(self, values: Array) -> tuple[Array, Array, Array]:
        """Condition a batch of normal rows, with the means `values`, on the equalities being 0.

        Return the log density of the equalities at 0, and the other rows' conditional means and covariance factor.
        """
        split = self.n_equalities
        if not split:
            return np.zeros(len(values)), values, self.rows
        triangle = triangular(self.rows[:split].T)
        standard = np.linalg.solve(triangle.T, values[:, :split].T).T
        log_density = -(standard**2).sum(axis=1) / 2 - np.log(np.sqrt(2 * np.pi) * np.abs(np.diag(triangle))).sum()
        step = -standard @ np.linalg.solve(triangle.T, self.rows[:split])
        means = values[:, split:] + step @ self.rows[split:].T
        return log_density, means, orthogonal_to(self.rows[:split], self.rows[split:])


@dataclass(frozen=True, eq=False)
class Evidence:
    """A comparison's regions and penalties, from which its support can be found for other estimates."""

    entries: Sequence[Sequence[Region]]
    """For each row of the comparison, the regions of its union; none for the unconstrained model."""
    penalties: Array
    corrections: Mapping[int, Callable[[float], float]]
    """For some entries, the part of the penalty that depends on how many times as large the study is."""
    is_bayes: bool
    n_hypotheses: int
    """The number of entries before the safeguard."""
    df: float

    @property
    def _stated(self) -> list[Region]:
        """The regions of the user's hypotheses, without those of the safeguard."""
        return [region for regions in self.entries[: self.n_hypotheses] for region in regions]

    @property
    def dimension(self) -> int:
        return int(self._stated[0].rows.shape[1])

    def null_point(self) -> tuple[Array, bool]:
        """Return the nearest `u` at which all rows are 0, or as near to 0 as can be; and whether they are 0."""
        rows = np.vstack([region.rows for region in self._stated])
        return shortest_step(rows, -np.concatenate([region.values for region in self._stated]))

    def support(self, truth: Array, draws: int, rng: np.random.Generator, df: float, growth: float = 1.0) -> Array:
        """Simulate studies, and return each entry's `loglik - penalty` in the shape `(draws, entries)`.

        The studies are `growth` times as large as the observed one, and `truth` is a whitened step from its estimates.

        Each study has an error variance of its own, estimated on `df`.
        """
        errors = rng.standard_normal((draws, self.dimension))
        sd = np.ones((draws, 1)) if np.isinf(df) else np.sqrt(rng.chisquare(df, (draws, 1)) / df)
        loglik = np.zeros((draws, len(self.entries)))
        for index, regions in enumerate(self.entries):
            parts = []
            for region in regions:
                expected = np.sqrt(growth) * (region.values + region.rows @ truth)
                values = (expected + apply(region.rows[None], errors)) / sd
                if not self.is_bayes:
                    parts.append(-region.projected(values)[0] / 2)
                    continue
                log_density, values, rows = region.given_equalities(values)
                log_density += region.n_equalities * np.log(growth) / 2  # the posterior narrows, and the prior does not
                parts.append(log_density + rough_log_probabilities(rows, values, rng))
            if parts:
                loglik[:, index] = special.logsumexp(parts, axis=0) if self.is_bayes else np.max(parts, axis=0)
        for index, correction in self.corrections.items():
            loglik[:, index] -= correction(growth) - correction(1)
        return np.asarray(loglik - self.penalties)
