"""How a model family declares its options. The command line, plans and planning read nothing else of it."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from .._options import choice
from ..inference.fit import Fit
from .abilities import Abilities


class Kind(Enum):
    """What an option holds. The command line and plans each know how to write every kind."""

    TEXT = auto()
    COLUMN = auto()
    COLUMNS = auto()
    COLUMN_OR_COLUMNS = auto()
    FACTORS = auto()
    """One column or several, or each factor's labels by its name."""
    LABEL = auto()
    """A level of a factor: text, a number, or true or false."""
    LABELS = auto()
    FILE = auto()
    """The path of a further table, which the family gets as a DataFrame."""
    SWITCH = auto()
    NUMBER = auto()
    WORD_OR_WORDS = auto()
    WORD_OR_NUMBERS = auto()
    """A word, or numbers by name."""
    WORD_OR_TABLE = auto()
    """A word, or by name either a number or numbers by category."""
    COLUMNS_BY_NAME = auto()


@dataclass(frozen=True)
class Option:
    """One keyword option of a model family, with what is needed to offer and to check it."""

    name: str
    kind: Kind
    help: str
    """The help text. It is empty where an earlier family's help for this name serves."""
    choices: tuple[str | None, ...] = ()
    """The words that the option may be, with `None` if it can be left open."""
    flag: str = ""
    """The option's flag, where its name is already taken on the command line."""

    def check(self, value: Any) -> None:
        """Refuse a value that is not among the choices, if there are any."""
        takes_mapping = self.kind in (Kind.WORD_OR_NUMBERS, Kind.WORD_OR_TABLE)
        if self.choices and not (takes_mapping and hasattr(value, "items")):
            choice(self.name, value, self.choices)


@dataclass(frozen=True)
class Family:
    """A kind of model that is fitted to a table. Each function takes the options that the user gave."""

    title: str
    """The family's name in messages, such as "an effects model"."""
    fit: Callable[..., Fit]
    """The function that fits the model, called as `fit(data=table, **options)`."""
    options: tuple[Option, ...]
    required: tuple[str, ...]
    """The options that have no default. They tell this family from the others."""
    is_also_meant: Callable[[Mapping[str, Any]], bool] = lambda options: False
    """Whether options that lack a required one can only be meant for this family."""
    check_together: Callable[[Mapping[str, Any]], Abilities] = lambda options: Abilities()
    """A function that refuses options that do not go together, and returns the abilities of their fit."""
    further_columns: Callable[[Mapping[str, Any]], Collection[str]] = lambda options: ()
    """The columns that are named within other options, such as a formula."""
    check_name: Callable[[str, Mapping[str, Any]], None] = lambda name, options: None
    """A function that refuses a name in a hypothesis that no data could make valid."""
    factors: Callable[[Mapping[str, Any]], Mapping[str, Sequence[Any]]] = lambda options: {}
    """The factors that a shape may run over, each with its levels if the options give them."""
    names_have_spaces: bool = True
    """Whether a name may hold spaces outside its brackets, as a bare label does."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(option.name for option in self.options)

    def check(self, options: Mapping[str, Any]) -> Abilities:
        """Check all that can be checked without data, and return what the fit will be able to do."""
        check_choices(self.options, options)
        return self.check_together(options)

    def files(self, options: Mapping[str, Any]) -> dict[str, str]:
        """Return the paths of the further tables that the options name, by option."""
        return {
            option.name: options[option.name]
            for option in self.options
            if option.kind is Kind.FILE and option.name in options
        }

    def columns(self, options: Mapping[str, Any]) -> set[str]:
        """Return every name in the options that could be a column of the model."""
        names = set(self.further_columns(options))
        for option in self.options:
            value = options.get(option.name)
            if value is not None and option.kind in (Kind.COLUMN, Kind.COLUMNS, Kind.COLUMN_OR_COLUMNS, Kind.FACTORS):
                names.update([value] if isinstance(value, str) else value)
        for option in self.options:
            if option.kind is Kind.COLUMNS_BY_NAME:  # the keys name what the columns measure, and are no columns
                groups = options.get(option.name, {})
                names = names.union(*groups.values()) - set(groups)
        return names


def check_choices(declared: Collection[Option], options: Mapping[str, Any]) -> None:
    """Refuse any given option whose value is not among its declared choices."""
    for option in declared:
        if option.name in options:
            option.check(options[option.name])
