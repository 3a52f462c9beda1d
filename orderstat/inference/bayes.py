"""The approximate adjusted fractional Bayes factor.

The posterior is the normal approximation of the estimates. The prior is normal too, centred on the
boundary that the hypotheses share, with the information of `J` observations (or clusters) for `J` independent
constraints. A hypothesis's fit and complexity are its posterior and prior probability (or density).
"""

import numpy as np
from scipy import special

from .._arrays import Array, independent_rows, norms, triangular
from .._batches import generator
from ..distributions.polytope import log_probability
from ..errors import DataError, HypothesisError
from ..language.hypothesis import Hypothesis
from ..solvers.kkt import orthogonal_to
from .mixing import whitened_rows
from .model import Model


class BayesFactors:
    """Scores hypotheses by the logarithms of fit and complexity."""

    def __init__(self, model: Model, hypotheses: dict[str, Hypothesis], seed: int) -> None:
        if model.nobs is None:
            raise DataError("criterion='bf' needs the sample size. Pass nobs to from_estimates.")
        if any(model.at_edge(each.rows).any() for each in hypotheses.values()):
            raise DataError(
                "Bayes factors of a margin or ratio need proportions strictly between 0 and 1. Use criterion='goric'."
            )
        self._model = model
        self._seed = seed
        self._error = 0.0
        values, rows = zip(*(whitened_rows(model, each) for each in hypotheses.values()), strict=True)
        centres = [self._centre(each) for each in hypotheses.values()]
        lengths = norms(np.vstack(rows))
        unit = np.vstack(rows) / lengths[:, None]
        # One step from the estimates must take every row to its value at the prior's mean.
        wanted = (np.concatenate(centres) - np.concatenate(values)) / lengths
        step = np.linalg.lstsq(unit, wanted, rcond=1e-9)[0]
        if norms(unit @ step - wanted) > 1e-6 * (1 + norms(wanted)):
            raise HypothesisError(
                "These hypotheses have no common boundary point (as with 'a > 0' and 'a > 1'), so no one prior "
                "is fair to all. Compare them one at a time, or use criterion='gorica'."
            )
        self._constraints = len(independent_rows(unit, 1e-9))
        root = model.root if model.balanced_root is None else model.balanced_root()
        self._prior_root = root * np.sqrt((model.units or model.nobs) / self._constraints)

    def unconstrained(self) -> tuple[float, float]:
        return 0.0, 0.0

    def score(self, hypothesis: Hypothesis) -> tuple[float, float]:
        fit = self._log_mass(*self._posterior(hypothesis), hypothesis.n_equalities)
        complexity = self._log_mass(*self._prior(hypothesis), hypothesis.n_equalities)
        return fit, complexity

    def complement(self, hypothesis: Hypothesis) -> tuple[float, float]:
        return self._log_outside(*self._posterior(hypothesis)), self._log_outside(*self._prior(hypothesis))

    def _log_outside(self, values: Array, rows: Array) -> float:
        """Sum over which row fails first; one minus the mass inside would lose a small remainder."""
        terms = []
        for count in range(1, len(values) + 1):
            signs = np.append(np.ones(count - 1), -1)
            terms.append(self._log_mass(signs * values[:count], signs[:, None] * rows[:count], 0))
        return float(special.logsumexp(terms))

    def notes(self) -> list[str]:
        groups = "" if self._model.balanced_root is None else ", spread equally over the groups"
        unit = "observation" if self._model.units is None else "cluster"
        notes = [f"The prior has the information of {self._constraints} {unit}(s){groups}."]
        if self._error > 1e-12:
            notes.append(f"Fit and complexity are integrated numerically, to a relative error of {self._error:.1g}.")
        return notes

    def _posterior(self, hypothesis: Hypothesis) -> tuple[Array, Array]:
        """The mean of the rows, and a factor of their covariance."""
        values, jacobian = hypothesis.rows.at(self._model.theta)
        return values, jacobian @ self._model.root

    def _prior(self, hypothesis: Hypothesis) -> tuple[Array, Array]:
        return self._centre(hypothesis), hypothesis.rows.at(self._model.theta)[1] @ self._prior_root

    def _centre(self, hypothesis: Hypothesis) -> Array:
        """The rows at the prior's mean: 0, or for a range the distance from its middle to each bound."""
        values, rows = whitened_rows(self._model, hypothesis)
        centre = np.zeros(len(values))
        split = hypothesis.n_equalities
        if not hypothesis.is_cone:
            values, rows = _given_equalities(values, rows, split)
            unit = rows / norms(rows)[:, None]
            centre[split:] = values - rows @ np.linalg.lstsq(unit, values / norms(rows), rcond=1e-9)[0]
        return centre

    def _log_mass(self, values: Array, rows: Array, n_equalities: int) -> float:
        """The log density of the equalities at 0, plus the log probability of the inequalities given them."""
        density = 0.0
        if n_equalities:
            triangle = triangular(rows[:n_equalities].T)
            standard = np.linalg.solve(triangle.T, values[:n_equalities])
            density = -standard @ standard / 2 - np.log(np.sqrt(2 * np.pi) * np.abs(np.diag(triangle))).sum()
        values, rows = _given_equalities(values, rows, n_equalities)
        mass, error = log_probability(rows, values, generator(self._seed))
        self._error = max(self._error, error if np.isfinite(mass) else 0)
        return float(density + mass)


def _given_equalities(values: Array, rows: Array, split: int) -> tuple[Array, Array]:
    """The mean and covariance factor of the later rows, given that the first `split` are 0."""
    lengths = norms(rows[:split])
    step = np.linalg.lstsq(rows[:split] / lengths[:, None], -values[:split] / lengths, rcond=None)[0]
    return values[split:] + rows[split:] @ step, orthogonal_to(rows[:split], rows[split:])
