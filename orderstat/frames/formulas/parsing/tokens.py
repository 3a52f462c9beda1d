"""Splitting a formula into tokens that remember where they stand."""

import re

from ...._options import marked
from ....errors import DataError
from ....language.tokens import Token

# Beyond ASCII everything can be part of a name, except the minus and quotes that word processors put in.
_LETTER = r"(?:[\w.]|[^\x00-\x7f\s−‘’“”])"
_PATTERNS = {
    "space": r"\s+",
    "number": rf"(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?!{_LETTER})",
    "name": rf"{_LETTER}+",
    "quoted": r"`[^`]+`",
    "text": r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""",
    "symbol": r"%in%|%/%|%%|\*\*|//|[<>=!]=|[-−+*/^%:~|&!<>=,()\[\]{}]",
}
_TOKEN = re.compile("|".join(f"(?P<{kind}>{pattern})" for kind, pattern in _PATTERNS.items()), re.DOTALL)
_DAY = r"(?:[0-2]?[0-9]|3[01])"
_YEAR = r"(?:19|20)[0-9]{2}"
_BARE_DATE = re.compile(rf"(?:{_YEAR}([-/]){_DAY}\1{_DAY}|{_DAY}([-/]){_DAY}\2{_YEAR})(?![0-9.])")
_ESCAPES = {"n": "\n", "t": "\t", "\\": "\\", "'": "'", '"': '"'}


def fault(formula: str, start: int, stop: int, message: str) -> DataError:
    """Return an error that shows the formula, marked from `start` to `stop`."""
    return DataError(f"Cannot evaluate the formula. {message}\n{marked(formula, start, stop)}")


def is_plain_name(name: str) -> bool:
    """Return whether a column can be written without backticks."""
    match = _TOKEN.fullmatch(name)
    return match is not None and match.lastgroup == "name"


def tokenize(formula: str) -> list[Token]:
    """Return the formula's tokens, without their quotes.

    The kinds are `name`, `quoted` (in backticks), `number`, `text`, `end` and each symbol.
    """
    tokens: list[Token] = []
    position = 0
    while position < len(formula):
        match = _TOKEN.match(formula, position)
        if match is None:
            raise fault(formula, position, position + 1, _unexpected(formula[position]))
        kind = str(match.lastgroup)
        text = match[0]
        is_in_arithmetic = bool(tokens) and tokens[-1].kind in ("+", "-", "*", "/", "^", "**")
        if not is_in_arithmetic and (date := _BARE_DATE.match(formula, position)):
            message = "Write a date in quotes and with the year first, as in '2020-01-20'. For arithmetic, add spaces."
            raise fault(formula, *date.span(), message)
        if kind == "symbol":
            kind = text = text.replace("−", "-")
        elif kind == "quoted":
            text = text[1:-1]
        elif kind == "text":
            text = re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[0]), text[1:-1])
        if kind != "space":
            tokens.append(Token(kind, text, *match.span()))
        position = match.end()
    return [*tokens, Token("end", "", position, position + 1)]


def _unexpected(character: str) -> str:
    """Return the advice for a character with which no token begins."""
    if character in "`'\"":
        return "This quote is never closed."
    if character in "‘’“”":
        return "Use straight quotes."
    if character == "$":
        return "Write the column's name alone, without the table's."
    return f"Unexpected character {character!r}. If it is part of a column's name, put that name in backticks."
