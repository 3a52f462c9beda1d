"""What the names in a hypothesis mean."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from ..errors import HypothesisError
from .expressions import Evaluated, Expression, combine
from .links import Link
from .r_names import r_names
from .ranges import Range
from .tokens import NameIndex

_DECIMAL = re.compile(r"-?(0|[1-9]\d*)(\.\d*)?", re.ASCII)


def normalized(text: str) -> str:
    """Return the text in one spelling of accented letters, which systems store either whole or in two parts."""
    return unicodedata.normalize("NFC", text)


@dataclass(frozen=True, eq=False)
class Baseline:
    """A level that a model's coefficients leave out, as treatment coding does. It cancels from any comparison."""

    reference: str
    refusal: str
    mean: str = ""
    """The name of the level's mean, if the model has one."""

    def __call__(self, theta: Array) -> Evaluated:
        raise HypothesisError(self.refusal)


class Place(NamedTuple):
    """A name taken apart, as `Slope[age, sex=f]` is the "slope of age" at `sex=f`."""

    quantity: str
    point: Mapping[str, str | float] = {}
    preposition: str = ""
    """The word that joins the quantity to the outcome's name, if that belongs to it."""
    alone: str = ""
    """The quantity with its first condition, where that reads better than the two apart."""


class Vocabulary:
    """The parameters by name. A model with derived quantities extends it.

    `shown` lists the parameters that users see, and `aliases` maps a short name to the parameters it
    could stand for; it is usable where there is just one. A parameter with one of the `links` is reported, and named,
    on that link's scale.
    """

    labels: Sequence[str] = ()
    """The labels of factors' levels that stand for their means, where they have no other meaning."""
    link: str | None = None
    """The link function from the outcome's mean to the scale of `Fitted[...]`, if it is known."""

    def __init__(
        self,
        parameters: Sequence[str],
        *,
        shown: Sequence[int] | None = None,
        aliases: Mapping[str, Sequence[str]] | None = None,
        links: Sequence[Link] = (),
    ) -> None:
        self.links = {link.index: link for link in links}
        self.parameters = tuple(parameters)
        self.shown = list(range(len(parameters)) if shown is None else shown)
        self._positions = {normalized(self.parameters[index]): index for index in self.shown}
        self.aliases = {normalized(name): list(full) for name, full in (aliases or {}).items()}

    @property
    def names(self) -> tuple[str, ...]:
        """The names that a hypothesis may mention."""
        return tuple(self.parameters[index] for index in self.shown)

    @property
    def headline(self) -> tuple[str, ...]:
        """The names that a summary of the fit shows."""
        return tuple(self.parameters[index] for index in self.shown)

    @cached_property
    def index(self) -> NameIndex:
        return NameIndex([*map(normalized, self.names), *self.aliases, *self.r_names], self.labels)

    @cached_property
    def r_names(self) -> dict[str, list[str]]:
        return r_names(self._positions)

    def translated(self, name: str) -> str | None:
        """Return the model's name for another spelling, such as R's, or `None`.

        It counts only where that spelling has no other meaning.
        """
        full = self.r_names.get(name, [])
        if len(full) > 1:
            raise HypothesisError(f"{name!r} is ambiguous. Write {' or '.join(full)}.")
        return full[0] if full else same_number(name, [*self._positions, *self.aliases])

    def lookup(self, name: str) -> Expression | None:
        """Return the expression for a name that a user wrote, as `resolve` does, with any warning that it deserves."""
        return self.resolve(name)

    def resolve(self, name: str) -> Expression | None:
        """Return the expression for a name, or `None` if the model has no such name."""
        if name not in self._positions and name in self.aliases:
            full = self.aliases[name]
            if len(full) > 1:
                raise HypothesisError(f"{name!r} is ambiguous. Write {' or '.join(full)}.")
            name = normalized(full[0])
        if name not in self._positions:
            return None
        return self.parameter(self._positions[name])

    def anchored(self, value: Expression) -> Expression:
        """Return the expression with each baseline that did not cancel replaced by its mean."""
        known = {atom: atom.mean for atom in value.terms if isinstance(atom, Baseline) and atom.mean}
        means = [(value.terms[atom], mean) for atom, name in known.items() if (mean := self.resolve(name)) is not None]
        if not means:
            return value
        rest = replace(value, terms={atom: weight for atom, weight in value.terms.items() if atom not in known})
        return combine([(1.0, rest), *means])

    def levels(self, text: str) -> tuple[str, list[str], bool]:
        """Read `dose` or `dose[low, high]`, and return the factor, its labels, and whether they were listed."""
        raise HypothesisError(
            "This fit knows no factors. Write the comparisons out, as in 'a < b < c'. from_estimates and "
            "compile_hypothesis also take factors={'dose': ['a', 'b', 'c']}."
        )

    def mean_at(self, factor: str, label: str) -> str:
        """Return the name of a level's mean."""
        return f"Fitted[{factor}={label}]"

    def marginal_mean(self, name: str) -> str | None:
        """Return the `Fitted[...]` for which a bare label stands, or `None` for any other name."""
        return None

    def averaged_over(self, fixed: Collection[str]) -> list[str]:
        """Say in words what a marginal mean does with the variables that are not `fixed`."""
        return []

    def conditioned(self, name: str, factor: str, label: str) -> str:
        """Return the name with the further condition `factor=label`. An unknown name stays as it is."""
        if self.resolve(name) is None and self.translated(name) is None:
            return name
        raise HypothesisError(
            f"{name} is one number, with no value of its own at each level of {factor}. Use a label, or a name that "
            "takes conditions, such as Slope[age]."
        )

    def parameter(self, index: int) -> Expression:
        """Return the expression for one parameter, on the scale on which it is reported."""
        if index in self.links:
            link = self.links[index]
            known = Range(*link.ends) if link.ends[0] == 0 else None
            return Expression(np.zeros(len(self.parameters)), 0.0, {link: 1.0}, known)
        return Expression(np.eye(1, len(self.parameters), index)[0])

    def displayed(self, theta: Array) -> tuple[Array, Array]:
        """Return the parameters on the scale on which they are reported, and the derivatives of that change."""
        values = theta.copy()
        slopes = np.ones(len(theta))
        for index, link in self.links.items():
            values[[index]], slopes[[index]] = link.forward(theta[[index]])
        return values, slopes

    def describe(self, name: str) -> str:
        """Return a name as a report writes it, in the user's labels."""
        return name

    def locate(self, name: str) -> Place:
        """Take one of the model's names apart into a quantity and its conditions, in words without brackets."""
        words = re.sub(r"^Std\[(.*)\]$", r"standardized slope of \1", name)
        words = re.sub(r"\b(?:C|factor)\(([^,()]*)(?:,(?:[^()]|\([^()]*\))*)?\)", r"\1", words)
        words = re.sub(r"\[(?:[TSH]\.)?([^\[\]]*)\]", r" \1", words)
        words = words.replace(":", " × ")
        is_coded = "[" in name and not name.startswith("Std[")
        return Place(f"coefficient {words}" if is_coded else words)

    def reported(self, name: str) -> str | None:
        """Return the name of the quantity whose estimate a report shows for this name, or `None`."""
        return name

    def measurable(self, side: Expression) -> tuple[Expression, str]:
        """Return a side as something that can be estimated, and the origin that it is then measured from, if any."""
        return side, ""

    def axis_label(self, outcome: str, names: Sequence[str]) -> str:
        """Return the label for the axis on which a figure shows the estimates of these names."""
        return f"estimate for {outcome}" if outcome else "estimate"

    def is_mean(self, name: str) -> bool:
        """Say whether the name is a level of the outcome, which no one expects to be 0."""
        return name in ("Intercept", "const") or name.startswith(("Fitted[", "AdjM"))

    def label_beside(self, number: str, name: str) -> str | None:
        """Return the label that is this number, among the names of the same sort as `name`; or `None`."""
        peers: Iterable[str] = next((names for names in (self.aliases, self._positions) if name in names), ())
        if not peers and (name in self.labels or same_number(name, self.labels)):
            peers = self.labels
        return number if number in peers else same_number(number, peers)

    def hint(self, name: str) -> str:
        """Return any advice on a name that `lookup` does not know, or on a number that may be meant as a label."""
        if name in self._positions or name in self.aliases or name in self.labels:
            return f" A label that is a number needs backticks, as in `{name}`."
        return ""


def same_number(text: str, labels: Iterable[str]) -> str | None:
    """Return the label that is this number, as `1.0` is `1`; or `None`. Codes such as `01` are text."""
    numbers = filter(_DECIMAL.fullmatch, labels if _DECIMAL.fullmatch(text) else ())
    return next((label for label in numbers if Decimal(label) == Decimal(text)), None)


class ExtendedVocabulary(Vocabulary):
    """Another vocabulary's parameters and then some more. It words everything as that one does."""

    def __init__(self, base: Vocabulary, extra: Sequence[str], *, shown: Sequence[int] | None = None) -> None:
        super().__init__([*base.parameters, *extra], shown=shown, links=list(base.links.values()))
        self._base = base
        self.labels = base.labels
        self.link = base.link
        for method in (
            "translated",
            "levels",
            "mean_at",
            "averaged_over",
            "marginal_mean",
            "conditioned",
            "describe",
            "locate",
            "reported",
            "measurable",
            "axis_label",
            "is_mean",
            "label_beside",
            "hint",
        ):
            setattr(self, method, getattr(base, method))

    def padded(self, expression: Expression) -> Expression:
        """Return an expression of the base vocabulary in these parameters, with zeros for the extra ones."""
        return replace(
            expression,
            coefficients=np.pad(expression.coefficients, (0, len(self.parameters) - len(expression.coefficients))),
        )
