"""The approximate adjusted fractional Bayes factor of R's bain (Gu, Mulder and Hoijtink 2018).

The posterior is the normal approximation of the estimates. The prior is normal too, centred on the
boundary that the hypotheses share, with the information of `J` observations (or clusters) for `J` independent
constraints, times `fraction`. A hypothesis's fit and complexity are its posterior and prior probability (or density).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from ..._arrays import Array, independent_rows, norms
from ..._batches import generator
from ...distributions.polytope import log_probability
from ...errors import DataError, HypothesisError
from ...language.hypothesis import Hypothesis
from ...language.regions import Union
from ...solvers.kkt import orthogonal_to
from ..model import Model
from ..testing.computing.mixing import whitened_rows
from .evidence import Region, shortest_step


class BayesFactors:
    """Scores hypotheses by the logarithms of fit and complexity."""

    def __init__(self, model: Model, hypotheses: Sequence[Union], seed: int, fraction: float) -> None:
        if model.description.nobs is None:
            raise DataError("criterion='bf' needs the sample size. Pass nobs to from_estimates or from_model.")
        regions = [region for union in hypotheses for region in union.regions]
        if any(model.at_edge(region.rows).any() for region in regions):
            raise DataError(
                "Bayes factors of a margin or ratio need proportions strictly between 0 and 1. Use criterion='goric'."
            )
        self._model = model
        self._seed = seed
        self._fraction = fraction
        self._error = 0.0
        rows = np.vstack([whitened_rows(model, region)[1] for region in regions])
        # One step from the estimates must take every row to its value at the prior's mean.
        self._step, is_exact = shortest_step(rows, np.concatenate([self._to_centre(union) for union in hypotheses]))
        if not is_exact:
            raise HypothesisError(
                "These hypotheses have no common boundary point (as with 'a > 0' and 'a > 1'), so no one prior "
                "is fair to all. Compare them one at a time, or use criterion='gorica'."
            )
        self._rank = len(independent_rows(rows / norms(rows)[:, None], 1e-9))
        root = model.root if model.methods.balanced_root is None else model.methods.balanced_root()
        units = model.description.clusters or model.description.nobs
        self._prior_root = root * np.sqrt(units / (self._rank * fraction))  # V N / (J fraction)

    def unconstrained(self) -> tuple[float, float]:
        """Return the log fit and log complexity of the unconstrained model, whose probabilities are 1."""
        return 0.0, 0.0

    def score(self, union: Union) -> tuple[float, float]:
        """Return a hypothesis's log fit and log complexity: its posterior and prior mass over all its regions."""
        masses = [self._log_fit_and_complexity(region) for region in union.regions]
        fit, complexity = special.logsumexp(masses, axis=0)
        return float(fit), float(complexity)

    def complement(self, regions: Sequence[Hypothesis], outside: Union) -> tuple[float, float]:
        """Return the log fit and log complexity of the complement, which consists of the regions `outside`.

        Their masses are summed, because one minus the mass inside would lose a small remainder.
        """
        return self.score(outside)

    def notes(self) -> list[str]:
        """Return the notes on how much information the prior has, and on any error of integration."""
        groups = "" if self._model.methods.balanced_root is None else ", spread equally over the groups"
        unit = "observation" if self._model.description.clusters is None else "cluster"
        notes = [f"The prior has the information of {self._rank * self._fraction:g} {unit}(s){groups}."]
        is_inexact = self._error > 1e-12
        if is_inexact:
            notes.append(f"Fit and complexity are integrated numerically, to a relative error of {self._error:.1g}.")
        return notes

    def _log_fit_and_complexity(self, hypothesis: Hypothesis) -> tuple[float, float]:
        """Return one region's log mass under the normal posterior (its fit) and under the prior (its complexity)."""
        posterior = Region.of(self._model, hypothesis)
        centre = posterior.values + posterior.rows @ self._step
        is_rounding_error = np.abs(centre) < 1e-9 * (np.abs(posterior.values) + norms(posterior.rows))
        centre[is_rounding_error] = 0
        prior = replace(posterior, values=centre, rows=hypothesis.rows.at(self._model.theta)[1] @ self._prior_root)
        return self._log_mass(posterior), self._log_mass(prior)

    def _to_centre(self, union: Union) -> Array:
        """Return how each row changes on the way from the estimates to the prior's mean.

        There, the equalities and whatever stands within `abs` are 0. The other rows are as near to 0 as they can be,
        which for a range is its middle.
        """
        regions = [Region.of(self._model, region) for region in union.regions]
        values = np.concatenate([region.values for region in regions])
        rows = np.vstack([region.rows for region in regions])
        if union.signed is None:
            anchors, anchor_rows = values[: union.n_equalities], rows[: union.n_equalities]
        else:
            anchors, jacobian = union.signed.at(self._model.theta)
            anchor_rows = jacobian @ self._model.root
        to_anchors = shortest_step(anchor_rows, -anchors)[0]
        residual_rows = orthogonal_to(anchor_rows[independent_rows(anchor_rows, 1e-9)], rows)
        is_free = norms(residual_rows) > 1e-9 * norms(rows)
        onwards = shortest_step(residual_rows[is_free], -(values + rows @ to_anchors)[is_free])[0]
        return np.asarray(rows @ (to_anchors + onwards))

    def _log_mass(self, region: Region) -> float:
        """Return the log density of the equalities at 0, plus the log probability of the inequalities given them."""
        log_density, values, rows = region.given_equalities(region.values[None])
        log_mass, error = log_probability(rows, values[0], generator(self._seed))
        self._error = max(self._error, error if np.isfinite(log_mass) else 0)
        return float(log_density[0] + log_mass)
