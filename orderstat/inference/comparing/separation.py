"""The penalty of a union whose regions lie apart, as those of `abs(a) > 0.2` do, and that of its complement.

A penalty estimates the optimism of a fit, `E[z' (P(theta + z) - theta)]`, for whitened errors `z`, the projection `P`
and a `theta` on the boundary. By Stein's lemma that is the chance that `P` moves with the estimate, plus the length of
each jump of `P` times the density there. For a gap that is `w` standard errors wide:

    outside the gap:  1/2 + Phi(-w) + w phi(w / 2)
    within it:        1/2 - Phi(-w)

So the penalties run from those of regions that touch (1 and 0) to those of one region alone (1/2 and 1/2). Other unions
move between their own two limits at the same rates, which is exact for independent quantities.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.optimize import linprog

from ..._arrays import Array, indices, norms
from ...language.hypothesis import Hypothesis
from ...language.regions import Union
from ..model import Model
from .evidence import Region


@dataclass(frozen=True, eq=False)
class Separation:
    """The gaps that lie between the regions of a union."""

    widths: Array
    """The width of each gap, in standard errors."""
    near: list[Hypothesis]
    """The regions that no gap separates from the one nearest to the estimates."""

    @classmethod
    def of(cls, model: Model, union: Union) -> "Separation | None":
        """Return the gaps between a union's regions, or `None` if it has none.

        A gap is an interval around 0 that the hypothesis forbids to what stands within an `abs`.
        """
        if union.signed is None:
            return None
        regions = [Region.of(model, region) for region in union.regions]
        values, jacobian = union.signed.at(model.theta)
        signs = np.array(union.signs)
        widths = np.zeros(len(values))
        for index, row in enumerate(jacobian @ model.root):
            sides = {sign: np.flatnonzero(signs[:, index] == sign) for sign in (1, -1)}
            if row.any() and all(map(len, sides.values())):
                widths[index] = sum(
                    min(_least(sign * values[index], sign * row, regions[position]) for position in side)
                    for sign, side in sides.items()
                )
        if not widths.any():
            return None
        nearest = np.argmin([region.projected(region.values[None])[0][0] for region in regions])
        is_near = (signs == signs[nearest])[:, widths > 0].all(axis=1)
        return cls(widths[widths > 0], [union.regions[position] for position in indices(is_near)])


def _least(value: float, row: Array, region: Region) -> float:
    """Return the least value in a region, in standard errors, of a quantity that is not negative there."""
    lengths = norms(region.rows)
    rows, values, split = region.rows / lengths[:, None], region.values / lengths, region.n_equalities
    error = float(norms(row))
    optimum = linprog(row / error, -rows[split:], values[split:], -rows[:split], values[:split], bounds=(None, None))
    least = value / error + optimum.fun if optimum.success else 0.0
    exceeds_solver_error = least > 1e-6 * (1 + abs(value) / error)
    return float(least) if exceeds_solver_error else 0.0


@dataclass(frozen=True, eq=False)
class GapCorrection:
    """What gaps add to the penalty that a union, or its complement, would have if the regions touched."""

    if_far: float
    """The correction where the gaps are wide."""
    widths: Array
    is_complement: bool

    def __call__(self, growth: float) -> float:
        """Return what the gaps add to the penalty in a study that is `growth` times as large."""
        widths = self.widths * np.sqrt(growth)
        if self.is_complement:  # its least optimism is at the edge of the narrowest gap
            return float(self.if_far * (1 - 2 * special.ndtr(-widths.min())))
        excess = special.ndtr(-widths) + widths * np.exp(-(widths**2) / 8) / np.sqrt(2 * np.pi)
        # The excess passes 1/2 by up to 0.02, but no hypothesis should cost more than the unconstrained model.
        return float(self.if_far * (1 - np.minimum(2 * excess, 1).mean()))
