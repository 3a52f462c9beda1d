"""Whether the hypothesis that wins a comparison is one that the estimates contradict."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._arrays import Array, norms
from ...errors import Caution
from ...language.regions import Union
from ..model import Model
from .evidence import Region

_LEVEL = 0.01
"""The level at which the estimates lie clearly outside a hypothesis. A higher one would warn of more wrong winners, and
of more true ones too."""
MISFIT = "hypothesis misfit"


@dataclass(frozen=True, eq=False)
class Margins:
    """Each row's distance from 0, in standard errors: negative where an inequality fails. Equalities come first."""

    z: Array
    n_equalities: int

    @classmethod
    def of(cls, model: Model, union: Union) -> "Margins":
        """Return the margins of the union's region that lies nearest to the estimates."""
        regions = [Region.of(model, region) for region in union.regions]
        nearest = (
            regions[0]
            if len(regions) == 1
            else min(regions, key=lambda region: region.projected(region.values[None])[0][0])
        )
        return cls(nearest.values / norms(nearest.rows), nearest.n_equalities)

    @property
    def violations(self) -> Array:
        """The z statistic of each way to fail, which is positive where it does. An equality has two."""
        return np.append(-self.z, self.z[: self.n_equalities])


def misfit_cautions(name: str, studies: Sequence[Margins]) -> list[Caution]:
    """Return a caution if the estimates of one or more studies clearly violate the winning hypothesis.

    Each row gets a one-sided z-test with Bonferroni's correction: in each study, and over all `k` of them by Stouffer's
    `sum z / sqrt(k)`.
    """
    violations = [study.violations for study in studies]
    families = [np.concatenate(violations)]
    if len({(len(study.z), study.n_equalities) for study in studies}) == 1:
        families.append(np.sum(violations, axis=0) / np.sqrt(len(studies)))
    clear = [family.max() for family in families if len(family) * special.ndtr(-family.max()) <= _LEVEL]
    if not clear:
        return []
    text = (
        f"{name!r} has the most support, although the estimates lie clearly outside it (by {max(clear):.1f} standard "
        "errors). It wins by its simplicity, or because its rivals are worse: do not report that it holds."
    )
    return [Caution(MISFIT, text)]
