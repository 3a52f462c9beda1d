"""Which comparisons of a test are shown, open or reversed."""

from collections.abc import Mapping, Sequence
from typing import Any

Data = Mapping[str, Any]


def with_statuses(comparisons: Data, alpha: float, established: bool) -> dict[str, Any]:
    """An established hypothesis shows all its steps at once, so none of them needs adjusting."""

    def status(row: Data) -> str:
        if established or row["pvalue"] <= alpha:
            return "shown"
        return "reversed" if row["written"] and row["reversed_pvalue"] <= alpha else "open"

    return {**comparisons, "alpha": alpha, "rows": [{**row, "status": status(row)} for row in comparisons["rows"]]}


def essential(rows: Sequence[Data]) -> list[Data]:
    """The shown comparisons, without the implied ones that follow from other shown ones."""
    shown = [row for row in rows if row["status"] == "shown"]
    pairs = {tuple(row["ends"]) for row in shown}
    nodes = {node for pair in pairs for node in pair}

    def follows(low: int, high: int) -> bool:
        return any((low, middle) in pairs and (middle, high) in pairs for middle in nodes)

    return [row for row in shown if row["written"] or not follows(*row["ends"])]


def steps_with(status: str, rows: Sequence[Data]) -> list[Data]:
    return [row for row in rows if row["written"] and row["status"] == status]


def leaning_against(test: Data) -> list[Data]:
    """Open steps that are reversed when taken alone. That is no finding, but a reader should hear of it."""
    return [
        row for row in steps_with("open", test["comparisons"]["rows"]) if row["reversed_unadjusted"] <= test["alpha"]
    ]
