"""Blocks as terminal text or as HTML."""

import re
import textwrap
from collections.abc import Sequence
from functools import cache
from typing import Any

from .blocks import Block

_WIDTH = 88


def text(blocks: Sequence[Block]) -> str:
    blocks = [block for block in blocks if block.kind != "figure"]
    lines: list[str] = []
    for previous, block in zip([None, *blocks], blocks, strict=False):
        if previous is not None and previous.kind != "heading":
            lines.append("")
        lines += _lines(block)
    return "\n".join(line.rstrip() for line in lines)


def _printable(words: str) -> str:
    """Control characters in a label would move the cursor or recolour the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda found: " " if found[0].isspace() else repr(found[0])[1:-1], words)


def _wrap(words: str, first: str = "", rest: str = "") -> list[str]:
    wrapper = textwrap.TextWrapper(_WIDTH, first, rest, break_long_words=False, break_on_hyphens=False)
    return wrapper.wrap(_printable(words))


def _lines(block: Block) -> list[str]:
    rows = [[_printable(cell) for cell in row] for row in block.rows]
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    if block.kind == "title":
        lines = _wrap(block.text)
        return [*lines, "=" * max(map(len, lines))]
    if block.kind == "bullets":
        return [line for (item,) in rows for line in _wrap(item, "  - ", "    ")]
    if block.kind == "pairs":
        indent = " " * (widths[0] + 4)
        return [line for key, value in rows for line in _wrap(value, f"  {key}".ljust(len(indent)), indent)]
    if block.kind == "table":
        align = [str.ljust if index < block.text_columns else str.rjust for index in range(len(widths))]
        return ["  " + "  ".join(pad(cell, n) for pad, cell, n in zip(align, row, widths, strict=True)) for row in rows]
    indent = "  " if block.kind == "paragraph" else ""
    return _wrap(block.text, indent, indent)


@cache
def _template() -> Any:
    import jinja2

    loader = jinja2.PackageLoader("orderstat.report", ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return environment.get_template("report.html")


def fragment(blocks: Sequence[Block]) -> str:
    """HTML for a notebook cell."""
    return str(_template().render(blocks=blocks, page=False))


def page(blocks: Sequence[Block]) -> str:
    """A whole HTML file that needs no other file and runs no script."""
    return str(_template().render(blocks=blocks, page=True))
