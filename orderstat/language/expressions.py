"""Functions of the parameters, with exact gradients, evaluated for a batch of parameter vectors."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._arrays import ROUNDING, Array
from .ranges import LINKS, Range, range_of_operation, range_of_sum

Evaluated = tuple[Array, Array]
"""Values `(batch,)` and gradients `(batch, parameters)`."""
Atom = Callable[[Array], Evaluated]
"""A nonlinear building block. Atoms are told apart by identity."""
ASKED = "asked"
"""The key under which a `SharingAtom` finds the atoms that will be evaluated with it."""


@dataclass(frozen=True, eq=False)
class Expression:
    """The function `coefficients @ theta + constant + sum(weight * atom(theta))` of the parameters."""

    coefficients: Array
    constant: float = 0.0
    terms: dict[Atom, float] = field(default_factory=dict)
    range: Range | None = None

    @property
    def is_constant(self) -> bool:
        return not self.terms and not self.coefficients.any()

    @property
    def depth(self) -> int:
        """How deeply its operations are nested."""
        return max((atom.depth for atom in self.terms if isinstance(atom, Operation)), default=0)


def combine(parts: Sequence[tuple[float, Expression]]) -> Expression:
    """Return a weighted sum of expressions, in which what cancels up to rounding cancels exactly."""

    def total(addends: list[Any]) -> Any:
        exact = sum(addends)
        exceeds_rounding = abs(exact) > ROUNDING / 10 * sum(map(abs, addends))
        return exact * exceeds_rounding  # a mask, since the addends may be arrays

    by_atom: dict[Atom, list[float]] = {}
    for weight, part in parts:
        for atom, inner in part.terms.items():
            by_atom.setdefault(atom, []).append(weight * inner)
    terms = {atom: total(weights) for atom, weights in by_atom.items()}
    return Expression(
        total([weight * part.coefficients for weight, part in parts]),
        float(total([weight * part.constant for weight, part in parts])),
        {atom: weight for atom, weight in terms.items() if weight},
        _range_of_sum(parts),
    )


def _range(expression: Expression) -> Range | None:
    """Return the values that an expression can take, or `None` if they are not known."""
    value = expression.constant
    return Range(value, value, (value, value)) if expression.is_constant else expression.range


def _range_of_sum(parts: Sequence[tuple[float, Expression]]) -> Range | None:
    """Return the values that a weighted sum can take, or `None` unless those of every part are known."""
    if all(part.range is None for _, part in parts):
        return None
    known = [(weight, part_range) for weight, part in parts if (part_range := _range(part)) is not None]
    return range_of_sum(known) if len(known) == len(parts) else None


# Each rule returns the value and its derivative with respect to each argument.
RULES: dict[str, Callable[..., tuple[Any, ...]]] = {
    "*": lambda a, b: (a * b, b, a),
    "/": lambda a, b: (a / b, 1 / b, -a / b**2),
    "^": lambda a, b: (a**b, b * a ** (b - 1), a**b * np.log(a)),
    "exp": lambda a: (np.exp(a), np.exp(a)),
    "log": lambda a: (np.log(a), 1 / a),
    "sqrt": lambda a: (np.sqrt(a), 0.5 / np.sqrt(a)),
    "abs": lambda a: (np.abs(a), np.where(a < 0, -1.0, 1.0)),
    **{name: link.inverse for name, link in LINKS.items()},
}


class SharingAtom(ABC):
    """An atom that takes what has been computed at the same parameters, and may add to it under keys of its own."""

    @property
    def is_linear_in_each_replication(self) -> bool:
        """Whether it is linear in all that has a variance, with weights that differ between replications."""
        return False

    @abstractmethod
    def __call__(self, theta: Array, seen: dict[Any, Any] | None = None) -> Evaluated: ...


class Operation(SharingAtom):
    """An operator or function from `RULES`, applied to expressions."""

    def __init__(self, name: str, arguments: Sequence[Expression]) -> None:
        self.name, self.arguments = name, tuple(arguments)
        self.depth: int = 1 + max(argument.depth for argument in arguments)
        self.has_abs: bool = name == "abs" or any(uses_abs(argument) for argument in arguments)

    def __call__(self, theta: Array, seen: dict[Any, Any] | None = None) -> Evaluated:
        seen = {} if seen is None else seen
        inner = [_evaluate(argument, theta, seen) for argument in self.arguments]
        with np.errstate(all="ignore"):
            value, *slopes = RULES[self.name](*(value for value, _ in inner))
            gradient = sum(
                slope[:, None] * inner_gradient
                for slope, (_, inner_gradient), argument in zip(slopes, inner, self.arguments, strict=True)
                if not argument.is_constant
            )
        return value, np.asarray(gradient)


def apply_operation(name: str, *arguments: Expression) -> Expression:
    """Apply an operator or function, staying linear wherever the result is."""
    if (simplified := _simplified(name, arguments)) is not None:
        return simplified
    with np.errstate(all="ignore"):
        known = range_of_operation(name, RULES[name], [_range(argument) for argument in arguments])
    if known is not None and name == "/" and _is_share(arguments[0], arguments[-1]):
        known = known._replace(high=min(known.high, 1))
    return Expression(np.zeros_like(arguments[0].coefficients), 0.0, {Operation(name, arguments): 1.0}, known)


def _simplified(name: str, arguments: Sequence[Expression]) -> Expression | None:
    """Return an operation's result if it is a constant or a multiple of one argument, and otherwise `None`."""
    first, last = arguments[0], arguments[-1]
    zero = np.zeros_like(first.coefficients)
    with np.errstate(all="ignore"):
        if all(argument.is_constant for argument in arguments):
            constants = [np.float64(argument.constant) for argument in arguments]
            return Expression(zero, float(RULES[name](*constants)[0]))
        if name == "*" and first.is_constant:
            return combine([(first.constant, last)])
        if name == "*" and last.is_constant:
            return combine([(last.constant, first)])
        if name == "/" and last.is_constant:
            return combine([(float(1 / np.float64(last.constant)), first)])
    if name == "^" and last.is_constant and last.constant in (0, 1):
        return first if last.constant == 1 else Expression(zero, 1.0)
    return None


def _is_share(part: Expression, whole: Expression) -> bool:
    """Say whether the whole is the part plus positive terms, as in `exp(a) / (1 + exp(a))`."""
    rest = combine([(1.0, whole), (-1.0, part)])
    are_positive = (weight > 0 and getattr(atom, "name", "") == "exp" for atom, weight in rest.terms.items())
    return not rest.coefficients.any() and rest.constant >= 0 and all(are_positive)


def in_range(*arrays: Array) -> bool:
    """Say whether all numbers are defined, and small enough to be squared."""
    return all((np.abs(array) <= 1e100).all() for array in arrays)


def uses_abs(expression: Expression) -> bool:
    return any(isinstance(atom, Operation) and atom.has_abs for atom in expression.terms)


def _atom(atom: Atom, theta: Array, seen: dict[Atom, Evaluated]) -> Evaluated:
    """Return an atom's values and gradients, which are computed once and then kept in `seen`."""
    if atom not in seen:
        seen[atom] = atom(theta, seen) if isinstance(atom, SharingAtom) else atom(theta)
    return seen[atom]


def _evaluate(expression: Expression, theta: Array, seen: dict[Atom, Evaluated]) -> Evaluated:
    """Return an expression's values and gradients at a batch of parameter vectors."""
    value = theta @ expression.coefficients + expression.constant
    gradient = np.broadcast_to(expression.coefficients, theta.shape)
    for atom, weight in expression.terms.items():
        atom_value, atom_gradient = _atom(atom, theta, seen)
        with np.errstate(invalid="ignore"):  # a search can try a point at which two atoms are infinite
            value, gradient = value + weight * atom_value, gradient + weight * atom_gradient
    return value, gradient


@dataclass(frozen=True, eq=False)
class Rows:
    """Several expressions: `matrix @ theta + mix @ atoms(theta) - rhs`."""

    matrix: Array
    rhs: Array
    mix: Array
    atoms: tuple[Atom, ...] = ()

    @classmethod
    def of(cls, expressions: Sequence[Expression]) -> "Rows":
        """Return the expressions as rows, in which each atom that they share stands once."""
        atoms = tuple(dict.fromkeys(atom for expression in expressions for atom in expression.terms))
        return cls(
            np.array([expression.coefficients for expression in expressions]),
            0.0 - np.array([expression.constant for expression in expressions]),
            np.array([[expression.terms.get(atom, 0.0) for atom in atoms] for expression in expressions]),
            atoms,
        )

    def expressions(self) -> list[Expression]:
        """Return each row as an expression, whose range is not known."""
        return [
            Expression(row, -constant, {atom: weight for atom, weight in zip(self.atoms, mix, strict=True) if weight})
            for row, constant, mix in zip(self.matrix, self.rhs, self.mix, strict=True)
        ]

    def __len__(self) -> int:
        return len(self.rhs)

    @property
    def is_linear(self) -> bool:
        return not self.atoms

    @property
    def is_linear_in_each_replication(self) -> bool:
        return all(isinstance(atom, SharingAtom) and atom.is_linear_in_each_replication for atom in self.atoms)

    @property
    def has_operations(self) -> bool:
        """Whether the user's own arithmetic, and not only the model, makes the rows nonlinear."""
        return any(isinstance(atom, Operation) for atom in self.atoms)

    @property
    def operations(self) -> list[Operation]:
        """All of the user's own arithmetic, at any depth."""
        operations: dict[Operation, None] = {}
        pending = list(self.atoms)
        while pending:
            if isinstance(atom := pending.pop(), Operation) and atom not in operations:
                operations[atom] = None
                pending += [inner for argument in atom.arguments for inner in argument.terms]
        return list(operations)

    @property
    def is_polynomial(self) -> bool:
        """Whether the user's arithmetic is no more than products and whole powers."""

        def is_whole(power: Expression) -> bool:
            return power.is_constant and power.constant > 0 and float(power.constant).is_integer()

        return all(
            operation.name == "*" or (operation.name == "^" and is_whole(operation.arguments[1]))
            for operation in self.operations
        )

    @property
    def denominators(self) -> list[Expression]:
        return [operation.arguments[1] for operation in self.operations if operation.name == "/"]

    def select(self, indices: Sequence[int]) -> "Rows":
        """Return these rows, with only the atoms that they use."""
        chosen = list(indices)
        if self.is_linear and chosen == list(range(len(self))):
            return self
        used = np.flatnonzero(self.mix[chosen].any(axis=0))
        atoms = tuple(self.atoms[index] for index in used)
        return Rows(self.matrix[chosen], self.rhs[chosen], self.mix[chosen][:, used], atoms)

    def __call__(self, theta: Array) -> Evaluated:
        """Return the values `(batch, rows)` and Jacobians `(batch, rows, parameters)`; linear rows share one."""
        values, jacobian = theta @ self.matrix.T - self.rhs, self.matrix[None]
        if self.atoms:
            atom_values, atom_gradients = self._atoms(theta)
            with np.errstate(invalid="ignore"):
                values, jacobian = values + atom_values @ self.mix.T, jacobian + self.mix @ atom_gradients
        return values, jacobian

    def at(self, theta: Array) -> Evaluated:
        """Return the values and the Jacobian at one parameter vector."""
        values, jacobian = self(theta[None])
        return values[0], jacobian[0]

    def magnitude(self, theta: Array) -> Array:
        """Return the Jacobian at `theta` as if nothing cancelled, which is the yardstick for its rounding error."""
        extra = np.abs(self.mix) @ np.abs(self._atoms(theta[None])[1][0]) if self.atoms else 0
        return np.asarray(np.abs(self.matrix) + extra)

    def _atoms(self, theta: Array) -> Evaluated:
        """Return the atoms' values `(batch, atoms)` and gradients `(batch, atoms, parameters)`."""
        seen: dict[Any, Any] = {ASKED: self.atoms}
        values, slopes = zip(*(_atom(atom, theta, seen) for atom in self.atoms), strict=True)
        return np.array(values).T, np.array(slopes).transpose(1, 0, 2)


def linear_predictor(expression: Expression) -> Expression | None:
    """Return the linear predictor of a `Response[...]`, signed to rise with it; `None` for any other expression."""
    if len(expression.terms) != 1 or expression.constant or expression.coefficients.any():
        return None
    ((atom, weight),) = expression.terms.items()
    if weight != 1 or not isinstance(atom, Operation) or atom.name not in LINKS:
        return None
    return combine([(-1.0 if atom.name == "inverse link" else 1.0, atom.arguments[0])])


def difference(larger: Expression, smaller: Expression) -> Expression:
    """Return the row `larger - smaller`. Two `Response[...]` are compared on the link's scale, where it is linear."""
    first, second = linear_predictor(larger), linear_predictor(smaller)
    return combine([(1.0, first), (-1.0, second)] if first and second else [(1.0, larger), (-1.0, smaller)])
