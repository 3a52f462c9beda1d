"""The pieces of a report, and how numbers are written in them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

_THIRD_DECIMAL = 0.001
"""The size below which a number in a column gets significant digits, since three decimals would hide it."""


@dataclass(frozen=True)
class Block:
    """One piece of a report, which can be rendered as text or as HTML."""

    kind: str
    """The kind of block: `title`, `heading`, `lead`, `paragraph`, `bullets`, `pairs`, `table`, `lines` (a table with no
    header), `footer`, `folded`, or `figure`, whose text is SVG."""
    text: str = ""
    rows: Sequence[Sequence[str]] = ()
    """The rows of a table or a list. A table's header comes first."""
    word_columns: Collection[int] = (0,)
    """The columns of a table that hold words rather than numbers."""
    blocks: Sequence["Block"] = ()
    """The blocks that a `folded` block hides."""


def number(value: float | None) -> str:
    """Return a number with three decimals for everyday sizes, and three significant digits otherwise."""
    if value is None:
        return "n/a"
    if isinstance(value, int):
        return str(value)
    is_everyday = value == 0 or 0.01 <= abs(value) < 1e6
    return f"{value + 0.0:.3f}" if is_everyday else f"{value:.3g}"


def constant(value: float) -> str:
    """Return a number as the user wrote it; or one that was computed, such as log(1.5), to four digits."""
    is_written = float(f"{value:.8g}") == float(f"{value:.12g}")
    has_more_whole_digits = abs(value) >= 1e4
    return f"{value + 0.0:.10g}" if is_written or has_more_whole_digits else f"{value:.4g}"


def plus(value: float) -> str:
    """Return a number as it is added to something, such as " − 0.15"."""
    return f" {'+' if value > 0 else '−'} {constant(abs(value))}"


def column(values: Sequence[float | None]) -> list[str]:
    """Return numbers with common decimals, so that rounding error beside larger values reads as 0."""
    largest = max((abs(value) for value in values if value is not None), default=0)
    rounding_error = 1e-9 * largest
    suits_three_decimals = 0.05 <= largest < 1e6
    if not suits_three_decimals:
        noise = min(rounding_error, 0.0005)  # whatever stands beside it, "0.000" must be true
        return [number(value if value is None or abs(value) > noise else 0.0) for value in values]
    texts = []
    for value in values:
        if value is None or rounding_error < abs(value) < _THIRD_DECIMAL:
            texts.append(number(value))
        else:
            texts.append(f"{round(value, 3) + 0.0:.3f}")
    return texts


def pvalue(value: float | None) -> str:
    """Return a p-value with four decimals, or with an exponent if it is smaller than those can show."""
    if value is None:
        return "n/a"
    if value >= 1e-4:
        return f"{value:.4f}"
    is_clear_of_underflow = value > 1e-300
    return f"{value:.1e}" if is_clear_of_underflow else "<1e-300"


def degrees(value: float) -> str:
    """Return degrees of freedom with one decimal, unless that is 0."""
    return f"{value:.1f}".removesuffix(".0")


def section(heading: str, *blocks: Block) -> list[Block]:
    """Return a heading with its blocks, or nothing if they are all empty."""
    filled = [block for block in blocks if block.text or block.rows]
    return [Block("heading", heading), *filled] if filled else []


def bullets(texts: Sequence[str]) -> Block:
    return Block("bullets", rows=[[text] for text in texts])


def table(columns: Mapping[str, Sequence[str]], word_columns: Collection[int] = (0,)) -> Block:
    rows = list(zip(*columns.values(), strict=True))
    return Block("table", rows=[list(columns), *rows] if rows else (), word_columns=word_columns)
