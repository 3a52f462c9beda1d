"""Which comparisons of a test are shown, open or reversed."""

from collections.abc import Mapping, Sequence
from typing import Any

Data = Mapping[str, Any]
MOST_IN_A_PARAGRAPH = 4
"""The most steps that a paragraph lists. Of more, it gives the count and the one that matters most."""
_MOST_SHOWN = 6
"""The most shown comparisons, implied ones included, that a paragraph lists. Of more, it gives the clearest."""


def with_statuses(comparisons: Data, alpha: float, established: bool) -> dict[str, Any]:
    """Return the comparisons with each marked as shown, reversed or open.

    An established hypothesis shows all its steps at once, so none of them needs adjusting.
    """

    def status(row: Data) -> str:
        if established or row["pvalue"] <= alpha:
            return "shown"
        return "reversed" if row["written"] and row["reversed_pvalue"] <= alpha else "open"

    return {**comparisons, "alpha": alpha, "rows": [{**row, "status": status(row)} for row in comparisons["rows"]]}


def has_two_claims(test: Data) -> bool:
    """Return whether a hypothesis can be supported but not established, as its main test claims only some change."""
    return bool(test["main"] == "type_a" and test["type_c"] and len(test["steps"]) > 1)


def essential(rows: Sequence[Data]) -> list[Data]:
    """Return the shown comparisons, without the implied ones that follow from other shown ones."""
    shown = [row for row in rows if row["status"] == "shown"]
    pairs = {tuple(row["ends"]) for row in shown}
    nodes = {node for pair in pairs for node in pair}

    def follows(low: int, high: int) -> bool:
        return any((low, middle) in pairs and (middle, high) in pairs for middle in nodes)

    return [row for row in shown if row["written"] or not follows(*row["ends"])]


def steps_with(status: str, rows: Sequence[Data]) -> list[Data]:
    """Return the written comparisons that have this status."""
    return [row for row in rows if row["written"] and row["status"] == status]


def leaning_against(test: Data) -> list[Data]:
    """Return the open steps that are reversed when taken alone, which is no finding but worth a mention."""
    return [
        row for row in steps_with("open", test["comparisons"]["rows"]) if row["reversed_unadjusted"] <= test["alpha"]
    ]


def unadjusted(test: Data) -> list[float]:
    """Return the unadjusted one-sided p-value of each written inequality."""
    inequalities = {row["clause"] for row in test["comparisons"]["rows"]}
    return [step["pvalue"] for step in test["steps"] if step["clause"] in inequalities]


def singled_out(test: Data) -> tuple[list[int], list[int]]:
    """Return the rows that a paragraph gives with a limit: those judged alone, and those judged together.

    Type C judges steps alone: all of a range or an established hypothesis, and those at which its claim fails.
    """
    rows = test["comparisons"]["rows"]
    pvalues = unadjusted(test)
    written = list(range(len(pvalues)))
    is_long = len(written) > MOST_IN_A_PARAGRAPH
    weakest = max(written, key=pvalues.__getitem__)
    is_range = test["main"] == "type_c" and not test["type_a"] and len(written) == 2
    if test["verdict"] == "established" or is_range:
        return [weakest] if is_long else written, []
    left_open = [row for row in ([weakest] if is_long else written) if rows[row]["status"] == "open"]
    failing = [row for row in left_open if test["main"] == "type_c" and pvalues[row] > test["alpha"]]
    essentials = set(map(id, essential(rows)))
    shown = [row for row in range(len(rows)) if id(rows[row]) in essentials]
    if len(shown) > _MOST_SHOWN:
        shown = [min(range(len(rows)), key=lambda row: (rows[row]["status"] != "shown", -_t_ratio(rows[row])))]
    return failing, shown + [row for row in left_open if row not in failing and not is_long]


def _t_ratio(row: Data) -> float:
    return float(row["margin"] / row["se"]) if row["margin"] and row["se"] else 0.0
