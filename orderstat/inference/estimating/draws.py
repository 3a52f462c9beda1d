"""Whether the bootstrap or posterior draws of an expression bear out its normal approximation."""

from collections.abc import Sequence

import numpy as np

from ..._arrays import Array, norms
from ...errors import Caution
from ...language.expressions import Expression, Operation, Rows
from ..model import Model

_LEAST_SKEWNESS = 0.2
"""The skewness from which draws are not normal. By Cornish and Fisher's expansion, it moves both 95% limits by a tenth
of a standard error."""
_LEAST_KURTOSIS = 1.0
"""The excess kurtosis from which draws are not normal. A lower limit would also warn of tails that do little harm."""
_LEAST_SPREAD_ERROR = 0.1
"""The log ratio of the delta method's standard error to the draws' standard deviation from which the two disagree. It
lets an interval be about a tenth too wide or too narrow."""
_SKEWNESS_BY_CHANCE = 3
"""The number of standard errors within which the draws' skewness is put down to chance, by the usual rule of thumb."""
_KURTOSIS_BY_CHANCE = 5
"""The standard errors within which the draws' kurtosis is put down to chance. Its estimate has a long upper tail."""


def cautions_on_draws(model: Model, rows: Rows, texts: Sequence[str], *, are_steps: bool) -> list[Caution]:
    """Return a caution with the draws' quantiles, for each row whose draws are clearly not normal."""
    if model.draws is None:
        return []
    cautions = []
    for row, text in zip(rows.expressions(), texts, strict=True):
        if all(_is_normal(model, part) for part in _taken_as_normal(row)):
            continue
        values = _values(row, model.draws)
        defined = values[np.isfinite(values)]
        finding = "It is not defined in any of them"
        if len(defined):
            lower, upper = np.quantile(defined, [0.025, 0.975])
            finding = f"Their own 2.5% and 97.5% quantiles are {lower:.3g} and {upper:.3g}"
        if len(defined) and are_steps and " = " not in text:
            finding += f", and it fails in {np.mean(defined <= 0):.1%} of them"
        if 0 < len(defined) < len(values):
            finding += f"; it is not defined in {len(values) - len(defined):,}"
        subject = f"the difference between the sides of {text!r}" if are_steps else repr(text)
        text = (
            f"The draws of {subject} are not normal, as its interval and p-value assume. {finding}. Report those "
            "quantiles instead."
        )
        cautions.append(Caution("not normal", text))
    return cautions


def _taken_as_normal(row: Expression) -> Sequence[Expression]:
    """Return the expressions that a row's interval assumes to be normal.

    That is the row itself; or the arguments of an exponential or a ratio, whose intervals allow for the curvature.
    """
    if len(row.terms) == 1 and not row.coefficients.any():
        (atom,) = row.terms
        if isinstance(atom, Operation) and atom.name in ("exp", "/"):
            return atom.arguments
    return [row]


def _values(expression: Expression, draws: Array) -> Array:
    """Return the expression's value in each draw; it is not finite where the expression is undefined."""
    with np.errstate(all="ignore"):
        return np.asarray(Rows.of([expression])(draws)[0][:, 0])


def _is_normal(model: Model, expression: Expression) -> bool:
    """Return whether the draws' skewness, kurtosis and spread are near those of the normal approximation.

    Skewness and kurtosis also pass where they lie within a few standard errors of a normal's.
    """
    assert model.draws is not None
    values = _values(expression, model.draws)
    if not np.isfinite(values).all():
        return False
    count, sd = len(values), values.std(ddof=1)
    is_constant = sd <= 1e-12 * np.abs(values).max()
    if is_constant:
        return True
    standard = (values - values.mean()) / sd
    delta_se = norms(Rows.of([expression]).at(model.theta)[1] @ model.root)[0]
    skewness, skewness_se = np.mean(standard**3), np.sqrt(6 / count)
    excess_kurtosis, kurtosis_se = np.mean(standard**4) - 3, np.sqrt(24 / count)
    return bool(
        abs(skewness) <= max(_LEAST_SKEWNESS, _SKEWNESS_BY_CHANCE * skewness_se)
        and abs(excess_kurtosis) <= max(_LEAST_KURTOSIS, _KURTOSIS_BY_CHANCE * kurtosis_se)
        and np.exp(-_LEAST_SPREAD_ERROR) <= delta_se / sd <= np.exp(_LEAST_SPREAD_ERROR)
    )
