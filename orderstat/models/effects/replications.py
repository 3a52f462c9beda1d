"""An effects model fitted to many simulated studies at once, from their moments. Planning uses this."""

from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Array
from ...inference.model import Estimates, Model
from ...language.expressions import Rows
from . import gaussian
from .averages import AdjustedMean
from .design import Design
from .fit import EffectsFit
from .identification import Identified
from .moments import Moments
from .names import EffectsVocabulary
from .nuisance import control_log_sd
from .settings import Settings


@dataclass(frozen=True, eq=False)
class Replications:
    """For pooled or by-cell variances, with every cell present."""

    design: Design
    settings: Settings

    @classmethod
    def like(cls, fit: EffectsFit) -> "Replications":
        return cls(fit._design, fit._vocabulary.averaging.settings)

    @staticmethod
    def model_of(fit: EffectsFit) -> Model:
        """The fit's model, with names whose fixed shares and means are those of each replication."""
        return replace(fit._model, vocabulary=EffectsVocabulary(replace(fit._vocabulary.averaging, anchor=None)))

    @property
    def n_parameters(self) -> int:
        return self.design.log_sd + 1

    def estimate(self, moments: Moments) -> tuple[Array, Estimates | None]:
        """Which studies can be analysed, and their estimates."""
        identified = Identified.in_full(self.design, own_variances=self.settings.variance == "by_cell")
        usable = np.flatnonzero(identified.usable(moments))
        if not len(usable):
            return usable, None
        regression = gaussian.regress(identified, moments.select(usable))
        log_sd = control_log_sd(self.design, self.settings, regression.moments)
        return usable, gaussian.estimate(regression, self.settings, log_sd)

    def is_linear(self, rows: Rows) -> bool:
        """Whether the named quantities in `rows` are linear in everything that is estimated."""
        has_random_means = self.settings.random_means and bool(self.design.features)
        return not (self.settings.random_shares or has_random_means or self.has_effect_sizes(rows))

    @staticmethod
    def has_effect_sizes(rows: Rows) -> bool:
        inner = [atom for each in rows.operations for argument in each.arguments for atom in argument.terms]
        return any(isinstance(atom, AdjustedMean) and atom.standardized for atom in (*rows.atoms, *inner))
