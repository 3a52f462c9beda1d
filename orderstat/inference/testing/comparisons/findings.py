"""What a test shows about the parts of its hypothesis, as plain data. It is worked out only when it is asked for."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ...._arrays import norms
from ....distributions.multiplicity import holm
from ....errors import OrderstatError, quietly
from ....language.expressions import Rows
from ....language.hypothesis import Hypothesis
from ....language.order import Order, separately
from ....report import claims
from ...estimating.intervals import estimate_table, t_quantile
from ...model import Model
from .familywise import Comparisons

MOST_COMPARISONS = 120
"""The most comparisons that get max-t p-values. To stay quick, a report leaves out the implied comparisons beyond this,
and then turns to Holm's method."""
MOST_NODES = 30
"""The most sides in a figure of an order. One with more would be unreadable."""


@dataclass(frozen=True, eq=False)
class Findings:
    """What a result keeps in order to test its single comparisons later."""

    model: Model
    hypothesis: Hypothesis
    statistic: str

    def comparisons(self, order: Order) -> dict[str, Any] | None:
        """Return the comparisons' adjusted p-values as plain data, or `None` if there are no inequalities.

        There are two families, each at the test's level: the expected comparisons, and the written steps reversed.
        """
        if not self.hypothesis.n_inequalities:
            return None
        family, n_written = self.family(order)
        tests = Comparisons(self.model, family, self.statistic)
        statistics = tests.steps.statistics[0]
        against = special.stdtr(tests.df, statistics)[:n_written]
        if n_written > MOST_COMPARISONS:
            adjusted = holm(special.stdtr(tests.df, -statistics))
            reversed_adjusted = holm(against)
        else:
            adjusted = tests.adjusted().step_down
            reversed_adjusted = tests.adjusted(slice(n_written), sign=-1).step_down
        rows = [
            {
                "clause": step.text,
                "label": step.label,
                "written": row < n_written,
                "ends": order.ends(step),
                "margin": tests.steps.margins[0, row],
                "se": tests.steps.standard_errors[0, row],
                "pvalue": adjusted[row],
                "reversed_pvalue": reversed_adjusted[row] if row < n_written else None,
                "reversed_unadjusted": against[row] if row < n_written else None,
            }
            for row, step in enumerate(family.steps)
        ]
        is_whole = len(rows) > n_written or (
            n_written <= MOST_COMPARISONS and len(order.implied_pairs()) <= MOST_COMPARISONS - n_written
        )
        method = "Holm" if n_written > MOST_COMPARISONS else "step-down max-t"
        return {"method": method, "has_implied": is_whole, "rows": rows}

    def with_limits(self, test: claims.Data, order: Order) -> dict[str, Any]:
        """Return a test's comparisons, with a one-sided limit for each that its paragraph gives.

        A limit inverts the test that it stands beside, so it is simultaneous where the p-value is adjusted.
        """
        comparisons = test["comparisons"]
        alpha = comparisons["alpha"]
        rows = [{**row, "lower": None, "is_simultaneous": None} for row in comparisons["rows"]]
        alone, together = claims.singled_out(test)
        if test["method"] == "null-simulation":  # a step's own p-value is simulated, and no limit belongs to that
            alone = []
        if not alone and not together:
            return {**comparisons, "rows": rows}
        tests = Comparisons(self.model, self.family(order)[0], self.statistic)
        critical = t_quantile(1 - alpha, tests.df)
        if together and comparisons["method"] == "Holm":
            critical[together] = t_quantile(1 - alpha / len(rows), tests.df)[together]
        elif together and len(rows) > 1:
            critical[together] = tests.critical_values(tests.adjusted(), alpha)[together]
        for row in (*alone, *together):
            with suppress(OrderstatError), quietly():
                rows[row]["lower"] = tests.lower_bound(row, critical[row])
                rows[row]["is_simultaneous"] = row in together and len(rows) > 1
        return {**comparisons, "rows": rows}

    def family(self, order: Order) -> tuple[Hypothesis, int]:
        """Return the written inequalities followed by any implied ones, and the number of those written."""
        written = order.inequalities()
        count = len(written.steps)
        with_implied = count <= MOST_COMPARISONS and count + len(order.implied_pairs()) <= MOST_COMPARISONS
        if not with_implied:
            return written, count
        return self._testable(order.with_implied(self.model.vocabulary), count), count

    def _testable(self, family: Hypothesis, n_written: int) -> Hypothesis:
        """Return the family without implied comparisons of no variance, as between sides given to be equal."""
        errors = norms(family.written.at(self.model.theta)[1] @ self.model.root)
        rounding_error = 1e-9 * errors[:n_written].min(initial=np.inf)
        kept = [row for row, error in enumerate(errors) if row < n_written or error > rounding_error]
        return separately([family.steps[row] for row in kept], family.written.select(kept))


def order_data(model: Model, order: Order, restricted: Any, mentioned: tuple[str, ...]) -> dict[str, Any] | None:
    """Return the sides from the largest expected down, with their estimates; or `None` if they cannot be drawn."""
    if len(order.nodes) > MOST_NODES:
        return None
    values, origins = zip(*(model.vocabulary.measurable(node.value) for node in order.nodes), strict=True)
    rows = Rows.of(values)
    try:
        table = estimate_table(model, values, range(len(values)), 0.95)
        table["restricted"] = rows.at(restricted)[0]
        table.loc[[bool(reasons) for reasons in model.obstacles(rows)]] = np.nan
    except OrderstatError:
        return None
    nodes = [
        {"node": node, "label": order.nodes[node].label, "constant": order.nodes[node].value.is_constant}
        | table.loc[node, ["estimate", "lower", "upper", "restricted"]].to_dict()
        for node in order.from_the_top()
    ]
    axis = model.vocabulary.axis_label(model.description.outcome, mentioned)
    if origin := ", ".join(dict.fromkeys(filter(None, origins))):
        axis = f"{model.description.outcome or 'estimate'}, as a difference from {origin}"
    equalities = [order.ends(step) for step in order.hypothesis.steps if step.relation == "="]
    return {"axis": axis, "nodes": nodes, "equalities": equalities}
