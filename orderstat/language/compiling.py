"""The ways to state a hypothesis: as text, or as a matrix."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._arrays import Array, frozen
from .._display import html_table
from .._options import listing, whole_number
from ..errors import DataError, HypothesisError
from .expressions import Expression, Rows
from .hypothesis import Hypothesis, build
from .meaning import Reader, Side, Step
from .named_levels import vocabulary_of
from .shapes import Shape, at_a_named_level
from .syntax import MOST_ROWS
from .vocabulary import Vocabulary


@dataclass(frozen=True, eq=False)
class Constraints:
    """The hypothesis `matrix @ params >= rhs`, whose first `n_equalities` rows are equalities.

    It is accepted wherever the text of a hypothesis is.

    Parameters
    ----------
    matrix : array_like or DataFrame
        One column for each of `fit.params`, in order. A DataFrame or Series with names is aligned by them.
    rhs : array_like, optional
        The constants; zeros by default.
    n_equalities : int

    Examples
    --------
    >>> Constraints([[-1, 1], [1, 0]]).rhs
    array([0., 0.])
    """

    matrix: Array
    rhs: Array
    n_equalities: int
    _columns: tuple[str, ...] | None = field(repr=False)

    def __init__(self, matrix: ArrayLike, rhs: ArrayLike | None = None, n_equalities: int = 0) -> None:
        try:
            rows = np.atleast_2d(np.asarray(matrix, dtype=float))
            constants = np.broadcast_to(np.asarray(0 if rhs is None else rhs, dtype=float), len(rows))
        except (TypeError, ValueError, OverflowError) as error:
            raise HypothesisError("Constraints needs a matrix of numbers, and one rhs for each row.") from error
        if rows.ndim != 2 or not rows.size or len(rows) > MOST_ROWS:
            raise HypothesisError(f"matrix must have 1 to {MOST_ROWS} rows; its shape is {rows.shape}.")
        if not (np.isfinite(rows).all() and np.isfinite(constants).all() and rows.any(axis=1).all()):
            raise HypothesisError("Constraints needs finite numbers and no row of zeros. Remove such rows.")
        try:
            n_equalities = whole_number("n_equalities", n_equalities, least=0, most=len(rows))
        except DataError as error:
            raise HypothesisError(str(error)) from None
        labels = tuple(matrix.index if isinstance(matrix, pd.Series) else getattr(matrix, "columns", ()))
        columns = labels if any(isinstance(label, str) for label in labels) else None
        vars(self).update(matrix=frozen(rows), rhs=frozen(constants), n_equalities=n_equalities, _columns=columns)


@dataclass(frozen=True, eq=False)
class CompiledHypothesis:
    """A hypothesis as rows `c(params) >= 0`, without redundancy and with the equalities first.

    Attributes
    ----------
    text : str
    names : tuple of str
        The parameters, in the order of the columns.
    matrix, rhs : ndarray or None
        `c(params) = matrix @ params - rhs`; `None` for a nonlinear hypothesis.
    n_equalities : int
    clauses : tuple of str
        The comparison that each row came from.

    Examples
    --------
    >>> import numpy as np, orderstat as ost
    >>> compiled = ost.compile_hypothesis("a < b < c", ["a", "b", "c"])
    >>> compiled.values([1, 3, 2])  # the second step is violated
    array([ 2., -1.])
    """

    text: str
    names: tuple[str, ...]
    matrix: Array | None
    rhs: Array | None
    n_equalities: int
    clauses: tuple[str, ...]
    _evaluate: Callable[[Array], tuple[Array, Array]] = field(repr=False)

    def values(self, params: ArrayLike) -> Array:
        """Return the rows' values at `params`, which are in the order of `names`, or a Series with those names.

        Returns
        -------
        ndarray
            One for each row; negative where an inequality is violated.
        """
        return self._at(params)[0]

    def jacobian(self, params: ArrayLike) -> Array:
        """Return the exact derivatives of the rows at `params`.

        Returns
        -------
        ndarray
            `(rows, parameters)`.
        """
        return self._at(params)[1].copy()

    def _repr_html_(self) -> str:
        """Return a notebook's table of the rows, with their coefficients if they are linear."""
        kinds = ["=" if row < self.n_equalities else "≥" for row in range(len(self.clauses))]
        if self.matrix is None or self.rhs is None:
            return html_table(
                f"{self.text} (nonlinear)",
                ["clause", "row"],
                zip(self.clauses, (f"{kind} 0" for kind in kinds), strict=True),
            )
        rows = zip(self.clauses, self.matrix, kinds, self.rhs, strict=True)
        cells = (
            [clause, *(f"{weight:g}" for weight in row), kind, f"{rhs + 0.0:g}"] for clause, row, kind, rhs in rows
        )
        return html_table(self.text, ["clause", *self.names, "", "rhs"], cells)

    def _at(self, params: ArrayLike) -> tuple[Array, Array]:
        """Check the user's parameters, and return the rows' values and Jacobian there."""
        if isinstance(params, pd.Series) and sorted(map(str, params.index)) == sorted(self.names):
            params = params.rename(str)[list(self.names)]
        theta = np.empty(0)
        with suppress(TypeError, ValueError, OverflowError):
            theta = np.asarray(params, dtype=float)
        if theta.shape != (len(self.names),):
            raise DataError(f"params must hold one number for each of {listing(self.names)}.")
        return self._evaluate(theta)


class OpenExtreme(HypothesisError):
    """The hypothesis is a peak or a winner, which has no constraints of its own."""


HypothesisLike: TypeAlias = str | Constraints | CompiledHypothesis


def compile_hypothesis(
    text: str, names: Iterable[str], *, factors: Mapping[str, Sequence[str]] | None = None
) -> CompiledHypothesis:
    """Compile a hypothesis about the parameters `names`.

    Duplicate and implied rows are removed, and inequalities that force an equality become one.

    Parameters
    ----------
    text : str
    names : list of str
    factors : mapping, optional
        For each factor, the names that are its levels, in order. Shapes such as `increasing(dose)` run over them.

    Returns
    -------
    CompiledHypothesis
        The constraints as rows, with their values and derivatives at any parameters.

    Examples
    --------
    >>> compiled = compile_hypothesis("b > a > 1; b > 0", ["a", "b"])
    >>> compiled.clauses
    ('b > a', 'a > 1')
    >>> compiled.matrix, compiled.rhs
    (array([[-1.,  1.],
           [ 1.,  0.]]), array([0., 1.]))
    """
    if isinstance(names, str):
        raise DataError(f"names must be a list of names, not the single text {names!r}.")
    if not isinstance(names, Iterable):
        raise DataError(f"names must be a list of the parameters' names, not {names!r}.")
    labels = unique_names(names)
    typical = np.random.default_rng(1).uniform(1, 2, len(labels))
    hypothesis = read(text, vocabulary_of(labels, factors), (typical, np.full(len(labels), 0.5)))
    if hypothesis.shapes:  # a fit that is given the result may not know the factors
        hypothesis = replace(hypothesis, text="; ".join(step.text for step in hypothesis.steps))
    rows = hypothesis.rows
    return compiled(hypothesis, labels, (rows.matrix, rows.rhs) if rows.is_linear else None, rows.at)


def compiled(
    hypothesis: Hypothesis,
    names: tuple[str, ...],
    linear: tuple[Array, Array] | None,
    evaluate: Callable[[Array], tuple[Array, Array]],
) -> CompiledHypothesis:
    """Return the public form of a hypothesis.

    `linear` is its matrix and constants, and `evaluate` gives its values and Jacobian.
    """
    # Adding 0 turns -0.0 into 0.0, which prints better.
    matrix, rhs = (None, None) if linear is None else (frozen(linear[0] + 0.0), frozen(linear[1] + 0.0))
    clauses = tuple(hypothesis.steps[row].text for row in hypothesis.kept)
    return CompiledHypothesis(hypothesis.text, names, matrix, rhs, hypothesis.n_equalities, clauses, evaluate)


def unique_names(names: Iterable[Any]) -> tuple[str, ...]:
    """Return the names as texts, and refuse any that occurs twice."""
    labels = tuple(map(str, names))
    if len(set(labels)) < len(labels):
        repeated = sorted({label for label in labels if labels.count(label) > 1})
        raise DataError(f"These names occur more than once: {listing(repeated)}. Rename them.")
    return labels


def read(
    hypothesis: HypothesisLike,
    vocabulary: Vocabulary,
    probe: tuple[Array, Array],
    check: Callable[[Rows, list[str]], None] | None = None,
) -> Hypothesis:
    """Compile any accepted form of a hypothesis. `check` may refuse the rows before they are reduced."""
    text: Any = hypothesis.text if isinstance(hypothesis, CompiledHypothesis) else hypothesis
    shapes: list[Shape] = []
    if isinstance(hypothesis, Constraints):
        steps, rows = _from_matrix(hypothesis, vocabulary)
        text = label = "; ".join(step.text for step in steps)
        mentioned = [vocabulary.parameters[index] for index in np.flatnonzero(rows.magnitude(probe[0]).any(axis=0))]
    elif isinstance(text, str):
        reader = Reader(text, vocabulary)
        steps, expressions, label = reader.comparisons()
        rows, mentioned = Rows.of(expressions), reader.mentioned
        shapes = reader.shapes
        if shapes and shapes[0].is_extreme:
            raise OpenExtreme(
                f"{shapes[0].kind}(...) leaves open at which level it lies, so it is no single set of constraints, and "
                f"cannot be used here. Give it to test, or name the level, as in {at_a_named_level(shapes[0])!r}."
            )
    else:
        raise HypothesisError(f"A hypothesis is a text such as 'b > a > 0', or Constraints, not {type(text).__name__}.")
    if check is not None:
        check(rows, [step.text for step in steps])
    built = build(text, label, steps, rows, probe)
    return replace(
        built, label=built.as_compiled if built.forced else label, mentioned=tuple(mentioned), shapes=tuple(shapes)
    )


def _from_matrix(constraints: Constraints, vocabulary: Vocabulary) -> tuple[list[Step], Rows]:
    """Return a step for each row of a constraint matrix, and those rows in all of the model's parameters."""
    positions = {vocabulary.parameters[index]: index for index in vocabulary.shown}
    names = unique_names(constraints._columns or positions)
    if constraints.matrix.shape[1] != len(names) or not set(names) <= set(positions):
        raise HypothesisError(
            f"The constraint matrix has {constraints.matrix.shape[1]} columns, which do not match the "
            f"{len(positions)} parameters: {listing(positions)}."
        )
    matrix = np.zeros((len(constraints.rhs), len(vocabulary.parameters)))
    matrix[:, [positions[name] for name in names]] = constraints.matrix
    links = tuple(link for index, link in vocabulary.links.items() if matrix[:, index].any())
    mix = matrix[:, [link.index for link in links]]
    matrix[:, list(vocabulary.links)] = 0
    lefts = Rows(matrix, np.zeros(len(matrix)), mix, links)
    steps = []
    for index, (row, value, constant) in enumerate(
        zip(constraints.matrix, lefts.expressions(), constraints.rhs, strict=True)
    ):
        left = linear_text(row, names)
        relation = "=" if index < constraints.n_equalities else ">"
        right = f"{constant:g}"
        sides = (Side(left, left, value), Side(right, right, Expression(0 * matrix[index], float(constant))))
        steps.append(Step(f"{left} {relation} {right}", relation, sides))
    return steps, replace(lefts, rhs=constraints.rhs)


def linear_text(weights: Array, names: Iterable[str]) -> str:
    """Write a weighted sum in the hypothesis language, such as `b - 0.5*a`."""
    terms = [
        ("- " if weight < 0 else "+ ") + f"{abs(weight):.4g}*".removeprefix("1*") + name
        for weight, name in zip(weights, names, strict=True)
        if weight
    ]
    text = " ".join(terms).removeprefix("+ ")
    return "-" + text[2:] if text.startswith("- ") else text
