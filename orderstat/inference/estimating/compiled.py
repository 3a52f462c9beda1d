"""A fit's hypothesis as constraints on the parameters that its user sees."""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array, as_divisor
from ...errors import HypothesisError
from ...language.compiling import CompiledHypothesis, compiled
from ...language.expressions import Rows
from ...language.hypothesis import Hypothesis
from ...language.links import Link
from ...language.vocabulary import Vocabulary
from ..model import Model


def over_params(hypothesis: Hypothesis, model: Model, vocabulary: Vocabulary) -> CompiledHypothesis:
    """Return the hypothesis as constraints on the shown parameters of `vocabulary`.

    `model` may have further parameters, for names that need them. A hypothesis that rests on those is refused.
    """
    rows = hypothesis.written.select(hypothesis.kept)
    shown = vocabulary.shown
    hidden = np.setdiff1d(np.arange(len(model.theta)), shown)
    if (rows.at(model.theta)[1][:, hidden] @ model.root[hidden]).any():
        raise HypothesisError(
            f"{hypothesis.text!r} rests on estimates that are not in params, as a standardized or a pooled quantity "
            "does, so it is no constraint on params. Write it in the coefficients, or use test or restrict."
        )
    names = tuple(vocabulary.parameters[index] for index in shown)
    links = list(vocabulary.links.values())
    linear = None
    # A proportion or a correlation is a link of its parameter, and is itself what `params` shows.
    if all(atom in links for atom in rows.atoms) and not rows.matrix[:, list(vocabulary.links)].any():
        matrix = rows.matrix.copy()
        matrix[:, [link.index for link in rows.atoms if isinstance(link, Link)]] += rows.mix
        linear = matrix[:, shown], rows.rhs - matrix[:, hidden] @ model.theta[hidden]
    return compiled(hypothesis, names, linear, _OfParams(rows, model.theta, shown, links).at)


@dataclass(frozen=True, eq=False)
class _OfParams:
    """A hypothesis's rows as a function of the parameters that the user sees, on the scale on which they are shown."""

    rows: Rows
    estimates: Array
    """The estimates of all parameters. Those that are not shown stay at these values."""
    shown: list[int]
    links: list[Link]

    def at(self, params: Array) -> tuple[Array, Array]:
        """Return the rows' values and derivatives at `params`, in which an undetermined coefficient may be NaN."""
        theta = self.estimates.copy()
        theta[self.shown] = params
        slopes = np.ones(len(theta))
        for link in self.links:
            theta[link.index] = link.inverse(theta[link.index])
            slopes[link.index] = link.forward(theta[[link.index]])[1][0]
        is_missing = np.isnan(theta)
        values, jacobian = self.rows.at(np.where(is_missing, self.estimates, theta))
        values = np.where(jacobian[:, is_missing].any(axis=1), np.nan, values)
        return values, (jacobian / as_divisor(slopes))[:, self.shown]
