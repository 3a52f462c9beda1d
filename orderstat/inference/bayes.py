"""The approximate adjusted fractional Bayes factor.

The posterior is the normal approximation of the estimates. The prior is normal too, centred on the
boundary that the hypotheses share, with the information of `J` observations for `J` independent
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
from .model import Model
from .procedure import whitened_rows


class BayesFactors:
    """Scores hypotheses by the logarithms of fit and complexity."""

    def __init__(self, model: Model, hypotheses: dict[str, Hypothesis], seed: int) -> None:
        if model.nobs is None:
            raise DataError("criterion='bf' needs the sample size. Pass nobs to from_estimates.")
        self._model, self._seed, self._error = model, seed, 0.0
        values, rows = zip(*(whitened_rows(model, each) for each in hypotheses.values()), strict=True)
        centres = [self._centre(each) for each in hypotheses.values()]
        stacked = np.vstack(rows)
        unit = stacked / norms(stacked)[:, None]
        wanted = (np.concatenate(centres) - np.concatenate(values)) / norms(stacked)
        if norms(unit @ np.linalg.lstsq(unit, wanted, rcond=1e-9)[0] - wanted) > 1e-6 * (1 + norms(wanted)):
            raise HypothesisError(
                "These hypotheses have no common boundary point (as with 'a > 0' and 'a > 1'), so no one prior "
                "is fair to all. Compare them one at a time, or use criterion='gorica'."
            )
        self._constraints = len(independent_rows(unit, 1e-9))
        root = model.root if model.balanced_root is None else model.balanced_root()
        self._prior_root = root * np.sqrt(model.nobs / self._constraints)

    def unconstrained(self) -> tuple[float, float]:
        return 0.0, 0.0

    def score(self, hypothesis: Hypothesis) -> tuple[float, float]:
        fit, complexity = (self._log_mass(*each, hypothesis.n_equalities) for each in self._both(hypothesis))
        return fit, complexity

    def complement(self, hypothesis: Hypothesis) -> tuple[float, float]:
        """Sum over which row fails first; one minus the fit would lose a small remainder."""
        count = len(hypothesis.rows)
        signs = [np.append(np.ones(row), -1) for row in range(count)]
        fit, complexity = (
            float(
                special.logsumexp([self._log_mass(s * values[: len(s)], s[:, None] * rows[: len(s)], 0) for s in signs])
            )
            for values, rows in self._both(hypothesis)
        )
        return fit, complexity

    def notes(self) -> list[str]:
        groups = "" if self._model.balanced_root is None else ", spread equally over the groups"
        notes = [f"The prior has the information of {self._constraints} observation(s){groups}."]
        if self._error > 1e-12:
            notes.append(f"Fit and complexity are integrated numerically, to a relative error of {self._error:.1g}.")
        return notes

    def _both(self, hypothesis: Hypothesis) -> list[tuple[Array, Array]]:
        values, jacobian = hypothesis.rows.at(self._model.theta)
        return [(values, jacobian @ self._model.root), (self._centre(hypothesis), jacobian @ self._prior_root)]

    def _centre(self, hypothesis: Hypothesis) -> Array:
        """The rows at the prior's mean: 0, or for a range the distance from its middle to each bound."""
        values, rows = whitened_rows(self._model, hypothesis)
        centre, split = np.zeros(len(values)), hypothesis.n_equalities
        if not hypothesis.is_cone:
            values, rows = _given_equalities(values, rows, split)
            unit = rows / norms(rows)[:, None]
            centre[split:] = values - rows @ np.linalg.lstsq(unit, values / norms(rows), rcond=1e-9)[0]
        return centre

    def _log_mass(self, values: Array, rows: Array, n_equalities: int) -> float:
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
    lengths = norms(rows[:split])
    step = np.linalg.lstsq(rows[:split] / lengths[:, None], -values[:split] / lengths, rcond=None)[0]
    return values[split:] + rows[split:] @ step, orthogonal_to(rows[:split], rows[split:])
