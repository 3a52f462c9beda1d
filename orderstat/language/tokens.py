"""Splitting a hypothesis into tokens that remember where they stand."""

import re
import unicodedata
from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from .._options import marked
from ..errors import HypothesisError

MOST_CHARACTERS = 100_000

RELATIONS = {">=": ">", "≥": ">", ">": ">", "<=": "<", "≤": "<", "<": "<", "==": "=", "=": "="}
_SYMBOLS = {**RELATIONS, **{"**": "^", "−": "-", "&": ";", ":=": ":="}, **{symbol: symbol for symbol in "+-*/^(),;"}}
_MISTAKES = {
    "!=": "'Not equal' is the alternative of a classical test. Test the equality with =.",
    "!(": "There is no 'not', and ! starts a comment. State the opposite, or use compare with the complement.",
    "=>": "Write >= for 'at least'.",
    "=<": "Write <= for 'at most'.",
}
"""Symbols that other languages have, each with advice on what to write."""
_NUMBER = re.compile(r"(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:[eE][-+−]?\d+)?", re.ASCII)
_WORD = re.compile(r"[^\W\d][\w.]*")
# The shape of a formula's names, so that a misspelt `C(g)[T.2]:x` is one unknown name with a suggestion.
_FACTOR = r"[^\W\d][\w.]*(?:\([^()]*\))?(?:\[[^\[\]]*\])?"
_COMPOUND = re.compile(rf"{_FACTOR}(?::{_FACTOR})+|[^\W\d][\w.]*\([^()]*\)\[[^\[\]]*\]")
_HEAD = re.compile(r"[^\W\d][\w.:]*[(\[]")
ARITHMETIC = re.compile(r"[\d\s.+\-*/^()]+")


class Token(NamedTuple):
    """A name, number or symbol, with its place in the text."""

    kind: str
    """One of `name`, `number` and `end`, or the symbol in its standard spelling."""
    text: str
    start: int
    stop: int


def fault(text: str, start: int, stop: int, message: str) -> HypothesisError:
    """Return an error that shows the line with carets under the fault."""
    error = HypothesisError(f"{message}\n{marked(text, start, stop)}")
    error.span = start, min(stop, len(text))
    return error


class Source(NamedTuple):
    """A text with its tokens."""

    text: str
    tokens: Sequence[Token]
    written: str = ""
    """The user's text, if this one was made from it."""
    origins: Sequence[tuple[int, int]] = ()
    """For each token, the place in the user's text that it came from."""

    @classmethod
    def of(cls, text: str, names: "NameIndex") -> "Source":
        return cls(text, tokenize(text, names))

    @classmethod
    def of_normalized(cls, text: str, names: "NameIndex") -> "Source":
        """Return the source with each accented letter as one character. Faults are still placed in the given text."""
        composed = unicodedata.normalize("NFC", text)
        if composed == text or len(text) > MOST_CHARACTERS:
            return cls.of(composed, names)
        letters = [index for index, character in enumerate(text) if not unicodedata.combining(character)]
        pieces = [text[start:stop] for start, stop in pairwise([0, *letters, len(text)])]
        starts = [0, *letters]
        places = [
            start for start, piece in zip(starts, pieces, strict=True) for _ in unicodedata.normalize("NFC", piece)
        ]
        if len(places) != len(composed):  # as in Hangul, whose letters join without being marks
            return cls.of(composed, names)
        places += [len(text), len(text) + 1]
        tokens = tokenize(composed, names)
        return cls(composed, tokens, text, [(places[token.start], places[token.stop]) for token in tokens])

    def between(self, start: int, stop: int) -> Sequence[Token]:
        """Return the tokens that start in this range of characters."""
        return self.tokens[self._span(start, stop)]

    def rewritten(self, changes: Mapping[tuple[int, int], str], names: "NameIndex") -> "Source":
        """Return the source with other texts in these places. Its faults are still shown in the user's text."""
        text = ""
        starts: list[int] = []
        stops: list[int] = []  # for each new character, the range that it stands for
        position = 0
        at_end = ((len(self.text), len(self.text)), "")  # an empty change, so that the rest of the text is copied
        for (start, stop), replacement in [*sorted(changes.items()), at_end]:
            text += self.text[position:start] + replacement
            starts += [*range(position, start), *[start] * len(replacement)]
            stops += [*range(position + 1, start + 1), *[stop] * len(replacement)]
            position = stop
        *tokens, end = tokenize(text, names)
        origins = [self.origin(starts[token.start], stops[token.stop - 1]) for token in tokens]
        origins.append(self.origin(self.tokens[-1].start, self.tokens[-1].stop))
        return Source(text, [*tokens, end], self.users_text, origins)

    @property
    def users_text(self) -> str:
        return self.written or self.text

    def origin(self, start: int, stop: int) -> tuple[int, int]:
        """Return the place in the user's text that this range came from."""
        if not self.origins:
            return start, stop
        starts, stops = zip(*self.origins[self._span(start, stop)], strict=True)
        return min(starts), max(stops)

    def fault(self, start: int, stop: int, message: str) -> HypothesisError:
        """Return an error that marks this range in the user's text."""
        return fault(self.users_text, *self.origin(start, stop), message)

    def _span(self, start: int, stop: int) -> slice:
        return slice(*(bisect_left(self.tokens, edge, key=lambda token: token.start) for edge in (start, stop)))


class NameIndex:
    """Finds a model's names in a text, whatever they contain.

    Within brackets, spaces beside punctuation are optional: `Slope[z,x=a]` is `Slope[z, x=a]`.
    One of the `labels`, such as `a-b`, is found only where it is no arithmetic on other names.
    """

    def __init__(self, names: Iterable[str], labels: Iterable[str] = ()) -> None:
        names = set(names)
        self._labels = {label for label in labels if label not in names and not names.issuperset(_WORD.findall(label))}
        self._by_initial: dict[str, list[str]] = {}
        self._names = sorted(names | self._labels, key=len, reverse=True)
        for name in self._names:
            plain = _WORD.fullmatch(name) or _NUMBER.fullmatch(name.lstrip("+-"))
            if not plain and re.search(r"\w", name):
                self._by_initial.setdefault(name[0], []).append(name)

    @cached_property
    def _by_spelling(self) -> dict[str, list[str]]:
        """The names with brackets, by their spelling without optional spaces."""
        by_spelling: dict[str, list[str]] = {}
        for name in filter(_HEAD.match, self._names):
            by_spelling.setdefault(_tight(name), []).append(name)
        return by_spelling

    def longest(self, text: str, start: int) -> str:
        """Return the longest known name that starts here and is no plain word or number; or an empty text."""
        for name in self._by_initial.get(text[start], ()):
            if not text.startswith(name, start) or re.fullmatch(r"\w[\w.]", name[-1] + text[start + len(name) :][:1]):
                continue
            if name not in self._labels or not _is_defined(_WORD.findall(name)[0], text):
                return name
        return ""

    def respelt(self, text: str, start: int) -> Token | None:
        """Return the one name that stands here with other spaces or quotes, or `None` if there is not just one."""
        if not _HEAD.match(text, start):
            return None
        stop = _end_of_term(text, start)
        names = self._by_spelling.get(_tight(text[start:stop]), [])
        return Token("name", names[0], start, stop) if len(names) == 1 else None


def _is_defined(word: str, text: str) -> bool:
    """Say whether the text defines this word with `:=`."""
    return ":=" in text and re.search(rf"(?<![\w.]){re.escape(word)}\s*:=", text) is not None


def _tight(name: str) -> str:
    """Return the name without optional spaces, and with one spelling of quotes and powers."""
    return re.sub(r" (?!\w)|(?<!\w) ", "", " ".join(name.split())).replace('"', "'").replace("**", "^")


def _end_of_term(text: str, start: int) -> int:
    """Return the end of a run of words, colons and whole brackets, such as `g[T.b]:I(x^2)`."""
    depth = 0
    for position in range(start, min(len(text), start + 1000)):
        character = text[position]
        if not depth and not (character.isalnum() or character in "_.:(["):
            return position
        depth += (character in "([") - (character in ")]")
    return min(len(text), start + 1000)


def tokenize(text: str, names: NameIndex) -> list[Token]:
    """Return the tokens without comments, followed by an `end`. A line break after a whole operand becomes `;`."""
    if len(text) > MOST_CHARACTERS:
        raise HypothesisError(
            f"The hypothesis has {len(text):,} characters; the limit is {MOST_CHARACTERS:,}. "
            "Shorten it with lists, or give Constraints."
        )
    tokens: list[Token] = []
    position = depth = 0
    while position < len(text):
        after_operand = bool(tokens) and tokens[-1].kind in ("name", "number", ")")
        character = text[position]
        if character in "\n\r" and after_operand and not depth:
            tokens.append(Token(";", character, position, position + 1))
        if character.isspace() or character in "\ufeff\u200b":
            position += 1
            continue
        token = _next(text, position, None if after_operand else names)
        if token.kind != "#":
            tokens.append(token)
        depth += (token.kind == "(") - (token.kind == ")")
        position = token.stop
    end = tokens[-1].stop if tokens else 0
    return [*tokens, Token("end", "", end, end + 1)]


def _name_at(text: str, start: int, names: NameIndex | None) -> Token | None:
    """Return the longest name that starts here, be it the model's or not; `None` if something else does."""
    known = names.longest(text, start) if names else ""
    respelt = names.respelt(text, start) if names else None
    if respelt and respelt.stop > start + len(known):
        return respelt
    if known and ARITHMETIC.fullmatch(known):
        message = f"{known} is both a name and a number. Write `{known}` for the name, or the number in decimals."
        raise fault(text, start, start + len(known), message)
    if name := _longest_unquoted(text, start, known):
        return _with_conditions(text, name, start, start + len(name))
    if text[start] == "`":
        stop = text.find("`", start + 1)
        if stop < 0:
            raise fault(text, start, start + 1, "This backtick is never closed.")
        return _with_conditions(text, text[start + 1 : stop], start, stop + 1)
    return None


def _longest_unquoted(text: str, start: int, known: str) -> str:
    """Return the longest of the model's `known` name, the word with its brackets, and the compound that start here."""
    candidates = [known]
    word = _WORD.match(text, start)
    if word and len(known) <= len(word[0]):
        candidates.append(text[start : _after_brackets(text, word.end())])
    if compound := _COMPOUND.match(text, start):
        candidates.append(compound[0])
    return max(candidates, key=len)


def _next(text: str, start: int, names: NameIndex | None) -> Token:
    """Return the token that starts here. `names` is `None` where none of the model's names can stand."""
    if (name := _name_at(text, start, names)) is not None:
        return name
    if text[start] in "#!" and text[start : start + 2] not in _MISTAKES:
        return Token("#", "", start, start + len(re.split(r"[\n\r]", text[start:], maxsplit=1)[0]))
    if number := _NUMBER.match(text, start):
        if re.match(r",\d", text[number.end() : number.end() + 2]):
            message = "Write decimals with a point, and put a space after a comma that separates."
            raise fault(text, start, number.end() + 2, message)
        if text.startswith("[", number.end()):
            return _with_conditions(text, number[0], start, number.end())
        return Token("number", number[0].replace("−", "-"), start, number.end())
    for symbol in (text[start : start + 2], text[start]):
        if symbol in _MISTAKES:
            raise fault(text, start, start + 2, _MISTAKES[symbol])
        if symbol in _SYMBOLS:
            return Token(_SYMBOLS[symbol], symbol, start, start + len(symbol))
    message = (
        f"Unexpected character {text[start]!r}. If it is part of a name, check its spelling or put it in backticks."
    )
    raise fault(text, start, start + 1, message)


def _with_conditions(text: str, name: str, start: int, stop: int) -> Token:
    """Return the token of a name together with any square brackets that follow it, as in `treated[female]`."""
    end = _after_brackets(text, stop)
    return Token("name", name + text[stop:end], start, end)


def _after_brackets(text: str, start: int) -> int:
    """Return the end of the square brackets that open at `start`, or `start` if none do."""
    if text[start : start + 1] != "[":
        return start
    depth, quoted = 0, False
    for position in range(start, len(text)):
        quoted ^= text[position] == "`"
        if not quoted:
            depth += (text[position] == "[") - (text[position] == "]")
        if not depth:
            return position + 1
    raise fault(text, start, start + 1, "This square bracket is never closed.")
