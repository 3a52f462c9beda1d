"""The flags of models, made from the families' declarations."""

from collections.abc import Callable, Sequence
from typing import Any

import click

from ..errors import DataError
from ..estimation.family import Family, Kind, Option
from ..models import declared_options, family_of
from .options import Decorator, items, numbers, together


def _word_or_values(text: str) -> Any:
    """Return a word as it is, or `male=0.9,female=0.1` as numbers by name."""
    if "=" not in text:
        return text
    pairs = [item.rpartition("=") for item in items(text)]
    if len({name for name, _, _ in pairs} - {""}) < len(pairs):
        raise click.BadParameter("Give each name once, as in male=0.9,female=0.1.")
    names = [name for name, _, _ in pairs]
    values = numbers(",".join(value or "?" for _, _, value in pairs))
    return dict(zip(names, values, strict=True))


def _columns_by_name(texts: tuple[str, ...]) -> dict[str, list[str]]:
    """Return the columns of each variable, from texts such as `pre=y11,y21,y31`."""
    parts = [text.partition("=") for text in texts]
    if not all(name and columns for name, _, columns in parts) or len({name for name, _, _ in parts}) < len(parts):
        raise click.BadParameter("Declare each variable once, as in pre=y11,y21,y31.")
    return {name.strip(): items(columns) for name, _, columns in parts}


def _word_or_words(text: str) -> Any:
    """Return "all" as it is, "none" as an empty list, and any other text as its list of words."""
    if text == "all":
        return text
    return [] if text == "none" else items(text)


def _number(text: str) -> float:
    """Return the one number in a flag's text, and refuse several."""
    values = numbers(text)
    if len(values) != 1:
        raise click.BadParameter("Give one number.")
    return values[0]


_CONVERSIONS: dict[Kind, Callable[[Any], Any]] = {
    Kind.TEXT: str,
    Kind.COLUMN: str,
    Kind.COLUMNS: list,
    Kind.COLUMN_OR_COLUMNS: list,
    Kind.FACTORS: lambda texts: _columns_by_name(texts) if all("=" in text for text in texts) else list(texts),
    Kind.LABEL: str,
    Kind.FILE: str,
    Kind.LABELS: items,
    Kind.SWITCH: bool,
    Kind.NUMBER: _number,
    Kind.WORD_OR_WORDS: _word_or_words,
    Kind.WORD_OR_NUMBERS: _word_or_values,
    Kind.WORD_OR_TABLE: _word_or_values,
    Kind.COLUMNS_BY_NAME: _columns_by_name,
}
_REPEATABLE = (Kind.COLUMNS, Kind.COLUMN_OR_COLUMNS, Kind.FACTORS, Kind.COLUMNS_BY_NAME)


def _key(option: Option) -> str:
    return option.flag or option.name


def _flag(option: Option) -> str:
    return "--" + _key(option).replace("_", "-")


def flags_of(families: Sequence[Family]) -> Decorator:
    """Return a decorator that adds one flag for each option's name, with the help of each family that declares it."""
    declared = declared_options(families)
    flags = []
    for options in declared.values():
        repeatable = any(option.kind in _REPEATABLE for option in options)
        text = " ".join(dict.fromkeys(option.help for option in options if option.help))
        if options[0].kind in _REPEATABLE:
            text += " Repeatable."
        if options[0].kind is Kind.SWITCH:
            flags.append(click.option(_flag(options[0]), is_flag=True, help=text))
        else:
            flags.append(click.option(_flag(options[0]), multiple=repeatable, help=text))
    return together(*flags)


def take_model(flags: dict[str, Any]) -> dict[str, Any]:
    """Take the model's flags out, as the options of its family's function."""
    taken = {name: flags.pop(_key(options[0]), None) for name, options in declared_options().items()}
    given = {name: value for name, value in taken.items() if value not in (None, (), False)}
    family = family_of(given)
    return {option.name: _converted(option, given[option.name]) for option in family.options if option.name in given}


def _converted(option: Option, value: Any) -> Any:
    """Return a flag's value as the option of the family's function takes it."""
    if isinstance(value, tuple) and option.kind not in _REPEATABLE:  # it is repeatable for another family
        if len(value) > 1:
            raise DataError(f"Give {_flag(option)} once for this model.")
        value = value[0]
    try:
        return _CONVERSIONS[option.kind](value)
    except click.BadParameter as error:
        raise click.BadParameter(error.message, param_hint=f"'{_flag(option)}'") from None
