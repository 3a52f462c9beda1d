"""A result's main table as CSV."""

import csv
import io
from typing import Any

from ..claims import Data
from ..words.sentences import PART_NAMES, verdict_in_plan


def to_csv(data: Data) -> str:
    """Return a result's main table as CSV that a spreadsheet can open safely."""
    rows = _rows(data)
    columns = list(dict.fromkeys(key for row in rows for key in row))
    text = io.StringIO()
    csv.writer(text).writerows([columns, *([_inert(row.get(key)) for key in columns] for row in rows)])
    return "\ufeff" + text.getvalue()  # without the mark, Excel assumes a code page


def _inert(value: Any) -> Any:
    """Return the value, after an apostrophe if it is text that a spreadsheet would run as a formula."""
    risky = isinstance(value, str) and (value.lstrip()[:1] in tuple("=+-@") or value[:1] in tuple("\t\r"))
    return f"'{value}" if risky else value


def _rows(data: Data) -> list[Data]:
    """Return the rows of a result's main table."""
    if data["kind"] == "plan":
        parts = data["tests"] or [*data.get("bounds", []), *data.get("trends", [])]
        parts = parts or [data["comparison"] or data["scan"]]
        return [row for part in parts for row in _rows(part)]
    if data["kind"] in ("test", "extreme"):
        head = {key: data[key] for key in ("name", "hypothesis", "verdict") if key in data}
        head["verdict"] = verdict_in_plan(data)
        adjusted = {part: {"adjusted_pvalue": value} for part, value in data.get("adjusted", {}).items()}
        return [{**head, "test": part, **data[part], **adjusted.get(part, {})} for part in PART_NAMES if data[part]]
    if data["kind"] == "effects":
        return [*data["effects"], *data["adjusted_means"]]
    return list(data[{"fit": "params", "restricted": "estimates"}.get(data["kind"], "table")])
