"""`Fit.bounds`: which comparisons of a hypothesis form the family that is bounded."""

import numpy as np
import pandas as pd

from ...errors import DataError, HypothesisError
from ...language.expressions import Rows
from ...language.hypothesis import Hypothesis
from ...language.order import Order
from ...language.syntax import MOST_ROWS
from ..model import Model
from ..testing.comparisons.familywise import comparisons_of
from ..testing.second_opinion import Claims, check_claims, read_in


def bounds(model: Model, hypothesis: Hypothesis, implied: bool, level: float) -> pd.DataFrame:
    """Return max-t p-values and simultaneous lower bounds, and warn if a claim falls under the second opinion."""
    if not isinstance(implied, bool | np.bool_):
        raise DataError(f"implied must be True or False, not {implied!r}.")
    if all(step.relation == "=" for step in hypothesis.steps):
        raise HypothesisError(
            "Bounds belong to inequalities, and this hypothesis has none. Use estimate for an interval."
        )
    if implied and len(hypothesis.steps) + len(Order(hypothesis).implied_pairs()) > MOST_ROWS:
        raise HypothesisError(
            f"This order implies more than {MOST_ROWS:,} comparisons, which is the limit. Leave implied out."
        )
    family = bounded(model, hypothesis, implied)
    table = comparisons_of(model, family).table(level)
    claims = list(map(repr, table.index))

    def under(other: Model) -> Claims:
        tests = comparisons_of(other, bounded(other, read_in(other, hypothesis, model), implied))
        return dict(zip(claims, tests.adjusted().step_down, strict=True))

    def rows_of(claim: str) -> Rows:
        return family.written.select([claims.index(claim)])

    check_claims(model, dict(zip(claims, table["stepdown"], strict=True)), rows_of, 1 - level, under)
    return table


def bounded(model: Model, hypothesis: Hypothesis, implied: bool) -> Hypothesis:
    """Return the family to be bounded: the written inequalities and, if `implied`, all that follow from them."""
    order = Order(hypothesis)
    return order.with_implied(model.vocabulary) if implied else order.inequalities()
