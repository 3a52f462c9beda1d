"""An effects model fitted to many simulated studies at once. Planning uses this."""

from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Array
from ...estimation.regression.design import BlockDesign, DataSets
from ...inference.estimates import Df, Estimates
from ...inference.model import Model
from ...language.expressions import Rows
from .estimators import gaussian
from .estimators.identification import Identified
from .estimators.nuisance import LogSd, control_log_sd
from .fit import EffectsFit
from .quantities.averages import AdjustedMean
from .quantities.names import EffectsVocabulary
from .simulation.simulated_fits import robust_estimates
from .study.design import Design
from .study.moments import Moments
from .study.settings import Settings


@dataclass(frozen=True, eq=False)
class Replications:
    """The estimator of simulated studies with a continuous outcome, no clusters or weights, and every cell present."""

    design: Design
    settings: Settings

    @classmethod
    def like(cls, fit: EffectsFit) -> "Replications":
        """Return the estimator for studies with the design and settings of `fit`."""
        return cls(fit._design, fit._vocabulary.averaging.settings)

    @staticmethod
    def model_of(fit: EffectsFit) -> Model:
        """Return the fit's model, with names whose fixed shares and means are those of each replication."""
        return replace(fit._model, vocabulary=EffectsVocabulary(replace(fit._vocabulary.averaging, anchor=None)))

    @property
    def n_parameters(self) -> int:
        return self.design.n_parameters

    def estimate(self, moments: Moments) -> tuple[Array, Estimates | None]:
        """Return the indices of the studies that can be analysed, and their estimates."""
        identified = Identified.in_full(self.design, separate_variances=self.settings.variance == "by_cell")
        usable = np.flatnonzero(identified.usable(moments))
        if not len(usable):
            return usable, None
        regression = gaussian.regress(identified, moments.select(usable))
        log_sd = control_log_sd(self.design, self.settings, regression.moments)
        return usable, gaussian.estimate(regression, self.settings, log_sd)

    def estimate_robustly(self, sizes: Array, z: Array, y: Array) -> tuple[Array, Estimates | None]:
        """Return the indices of the studies that can be analysed, and their estimates with a sandwich covariance.

        `sizes` is `(studies, cells)`, and `z` and `y` hold all rows in that order. Effect sizes get no unit.
        """
        largest_sizes = sizes.max(axis=0)
        present = np.hstack([np.arange(size) < sizes[:, [cell]] for cell, size in enumerate(largest_sizes)])
        terms = np.ones((*present.shape, z.shape[1] + 1))
        terms[present, 1:] = z - self.design.centre
        outcomes = np.zeros(present.shape)
        level = y.mean()
        outcomes[present] = y - level
        identified = Identified.in_full(self.design, separate_variances=self.design.saturated)
        drawn = DataSets(BlockDesign(largest_sizes, terms, identified.coding), present * 1.0, outcomes, outcomes**2)
        df = float(sizes[0].sum() - len(identified.kept)) if self.settings.estimator == "ols" else np.inf
        shift = np.append(self.design.flat(level), np.zeros(self.n_parameters - len(identified.kept)))
        no_unit = LogSd(np.zeros(len(sizes)), np.zeros(1))
        usable, estimates = robust_estimates(drawn, identified, self.settings, no_unit, Df(df), shift)
        return np.flatnonzero(usable), estimates

    @staticmethod
    def has_effect_sizes(rows: Rows) -> bool:
        """Return whether the rows mention an effect size, directly or as an argument of an operation."""
        inner = [atom for operation in rows.operations for argument in operation.arguments for atom in argument.terms]
        return any(isinstance(atom, AdjustedMean) and atom.standardized for atom in (*rows.atoms, *inner))
