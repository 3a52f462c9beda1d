"""Blocks as terminal text or as HTML."""

import re
import textwrap
import unicodedata
from collections.abc import Collection, Sequence
from functools import cache
from itertools import zip_longest
from typing import Any

from ..blocks import Block

_WIDTH = 88
_TABLE_WIDTH = 100
_NARROWEST_LABEL = 24
"""The characters below which a column of words is not narrowed, as a rule of thumb that keeps labels legible."""
_CLOSE = (("table", "paragraph"), ("lead", "bullets"))
"""The pairs of neighbouring kinds of block that have no blank line between them."""


def text(blocks: Sequence[Block]) -> str:
    """Return blocks as text for a terminal, without their figures."""
    blocks = [block for block in blocks if block.kind != "figure"]
    is_underlined = blocks[-1].kind != "footer" or sum(block.kind == "title" for block in blocks) > 1
    lines: list[str] = []
    for previous, block in zip([None, *blocks], blocks, strict=False):
        if previous is not None and previous.kind != "heading" and (previous.kind, block.kind) not in _CLOSE:
            lines.append("")
        lines += _lines(block, is_underlined)
    return "\n".join(line.rstrip() for line in lines)


def _printable(words: str) -> str:
    """Return words with their control characters escaped, which would move the cursor or recolour the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: " " if match[0].isspace() else repr(match[0])[1:-1], words)


def _width(words: str) -> int:
    """Return the width of words in a terminal, where the bar over F takes no room and a Chinese character two."""
    spacing = [character for character in words if not unicodedata.combining(character)]
    return sum(2 if unicodedata.east_asian_width(character) in "WF" else 1 for character in spacing)


def _column_widths(rows: Sequence[Sequence[str]]) -> list[int]:
    return [max(map(_width, cells)) for cells in zip(*rows, strict=True)]


def _wrap(words: str, first: str = "", rest: str = "") -> list[str]:
    """Break words into lines, with the indent `first` on the first line and `rest` on the others."""
    wrapper = textwrap.TextWrapper(_WIDTH, first, rest, break_long_words=False, break_on_hyphens=False)
    return wrapper.wrap(_printable(words))


def _narrowed(rows: list[list[str]], word_columns: Collection[int]) -> list[list[str]]:
    """Return a table's rows with long labels broken into lines, where the table would be too wide."""
    widths = _column_widths(rows)
    while sum(widths) + 2 * len(widths) > _TABLE_WIDTH:
        widest = max((index for index in word_columns if index < len(widths)), key=widths.__getitem__)
        if widths[widest] <= _NARROWEST_LABEL:
            break
        widths[widest] -= 1
    broken = (
        [
            textwrap.wrap(cell, width, subsequent_indent=" ", break_on_hyphens=False) if len(cell) > width else [cell]
            for cell, width in zip(row, widths, strict=True)
        ]
        for row in rows
    )
    return [list(line) for cells in broken for line in zip_longest(*cells, fillvalue="")]


def _aligned(rows: Sequence[Sequence[str]], word_columns: Collection[int]) -> list[str]:
    """Return a table's rows as lines, with words aligned to the left and numbers to the right."""
    widths = _column_widths(rows)
    lines = []
    for row in rows:
        line = ""
        for index, (cell, width) in enumerate(zip(row, widths, strict=True)):
            padding = " " * (width - _width(cell))
            line += "  " + (cell + padding if index in word_columns else padding + cell)
        lines.append(line)
    return lines


def _lines(block: Block, is_underlined: bool) -> list[str]:
    """Return one block as lines of text."""
    if block.kind == "title":
        lines = _wrap(block.text)
        return [*lines, "=" * max(map(len, lines))] if is_underlined else lines
    rows = [[_printable(cell) for cell in row] for row in block.rows]
    if block.kind == "bullets":
        return [line for (bullet,) in rows for line in _wrap(bullet, "  - ", "    ")]
    if block.kind == "pairs":
        indent = " " * (_column_widths(rows)[0] + 4)
        return [line for key, value in rows for line in _wrap(value, f"  {key}".ljust(len(indent)), indent)]
    if block.kind == "table":
        return _aligned(_narrowed(rows, block.word_columns), block.word_columns)
    if block.kind == "lines":
        return _aligned(rows, block.word_columns)
    indent = "  " if block.kind == "paragraph" else ""
    return _wrap(block.text, indent, indent)


@cache
def _template() -> Any:
    """Return the HTML template, which escapes the text that it is given."""
    import jinja2

    loader = jinja2.PackageLoader("orderstat.report.pages", ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return environment.get_template("report.html")


def fragment(blocks: Sequence[Block]) -> str:
    """Return blocks as HTML for a notebook cell."""
    return str(_template().render(blocks=blocks, page=False))


def page(blocks: Sequence[Block]) -> str:
    """Return blocks as a whole HTML file that needs no other file and runs no script."""
    return str(_template().render(blocks=blocks, page=True))
