"""A hypothesis in the form that tests use: no redundant rows, equalities first."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._arrays import Array, as_divisor, independent_rows, norms
from .._options import listing
from ..errors import HypothesisError
from ..solvers.polyhedron import (
    MOST_ENTANGLED,
    Contradiction,
    Reduction,
    TooEntangled,
    equilibrate,
    reduce,
    with_unit_directions,
    zero_with,
)
from .expressions import Rows, in_range
from .links import Link, straightened
from .meaning import Step
from .shapes import Shape

_SLOPE_ERROR = 1e-8
"""A generous bound on the relative error of `Slope[...]`, which is a numerical derivative."""


class Contradictory(HypothesisError):
    """No values satisfy the hypothesis."""


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """The comparisons of a hypothesis, their rows, and which of those are needed."""

    text: str
    label: str
    steps: tuple[Step, ...]
    """Every comparison as it was written."""
    written: Rows
    """The row of each step."""
    reduction: Reduction
    geometry: Array | None = None
    """Coordinates of the kept rows, where they turned out to depend on each other more than their terms show."""
    mentioned: tuple[str, ...] = ()
    """The model's names that the text uses."""
    shapes: tuple[Shape, ...] = ()

    @cached_property
    def kept(self) -> list[int]:
        """The indices of the steps that are not redundant, equalities first."""
        return self.reduction.equalities + self.reduction.inequalities

    @cached_property
    def rows(self) -> Rows:
        """The kept rows, on the scale on which they are compared."""
        rows = self.written.select(self.kept)
        straight = straightened(rows)
        # Dependent rows would no longer be so if only some of them changed their scale.
        return straight if straight.is_linear or self.independent else rows

    @cached_property
    def basis(self) -> list[int]:
        """Positions in `rows` of independent rows that span the rest."""
        return [self.kept.index(row) for row in self.reduction.basis]

    @property
    def n_equalities(self) -> int:
        return len(self.reduction.equalities)

    @property
    def n_inequalities(self) -> int:
        return len(self.reduction.inequalities)

    @property
    def rank(self) -> int:
        return len(self.reduction.basis)

    @property
    def independent(self) -> bool:
        """Whether the kept rows are linearly independent."""
        return self.rank == len(self.kept)

    @property
    def is_cone(self) -> bool:
        """Whether all rows can be 0 at once, which those of a range cannot."""
        return self.reduction.is_cone

    @cached_property
    def forced(self) -> list[str]:
        """The inequalities, as written, that the other clauses leave no choice but to hold as equalities."""
        inequalities = [row for row, step in enumerate(self.steps) if step.relation != "="]
        if not self.n_equalities or not inequalities:
            return []
        structure = np.hstack([self.written.matrix, self.written.mix])
        rows = with_unit_directions(*equilibrate(structure[:, structure.any(axis=0)], self.written.rhs))
        is_forced = zero_with(rows[self.reduction.equalities], rows, 1e-10)
        return list(dict.fromkeys(self.steps[row].text for row in inequalities if is_forced[row]))

    @property
    def as_compiled(self) -> str:
        """The text of the kept rows, in the model's labels."""
        equalities = self.reduction.equalities
        steps = (
            replace(self.steps[row], relation="=") if row in equalities else self.steps[row]
            for row in sorted(self.kept)
        )
        return "; ".join(step.label for step in steps)

    @property
    def notes(self) -> list[str]:
        """Sentences that say how the text was read, where that is not plain."""
        spacing = list(dict.fromkeys(note for shape in self.shapes for note in shape.notes))
        if not self.forced:
            return spacing
        return [
            *spacing,
            f"All clauses must hold at once, so these can only hold as equalities: {listing(self.forced)}. "
            f"What is analysed is: {self.as_compiled}.",
        ]

    def as_equalities(self, steps: list[int]) -> "Hypothesis":
        """Return the hypothesis that these independent steps are all 0."""
        return replace(
            self, reduction=Reduction(equalities=steps, inequalities=[], basis=steps, is_cone=True), geometry=None
        )

    def only(self, step: int) -> "Hypothesis":
        """Return the hypothesis that consists of this one inequality."""
        steps = (self.steps[step],)
        return Hypothesis(
            steps[0].text,
            steps[0].label,
            steps,
            self.written.select([step]),
            Reduction(equalities=[], inequalities=[0], basis=[0], is_cone=True),
        )

    def in_step_margins(self) -> "Hypothesis":
        """Return the hypothesis in new parameters, one for each step: the value of that step's row."""
        count = len(self.written)
        return replace(self, written=Rows(np.eye(count), np.zeros(count), np.zeros((count, 0))))

    @cached_property
    def null(self) -> "Hypothesis":
        """The hypothesis that all rows are 0. It exists only for a cone."""
        return self.as_equalities(self.reduction.basis)

    def through(self, theta: Array) -> "Hypothesis":
        """Return the hypothesis with its constants moved so that each row is 0 at `theta`."""
        return replace(self, written=replace(self.written, rhs=self.written.rhs + self.written.at(theta)[0]))

    def binding_at(self, theta: Array) -> "Hypothesis":
        """Return the cone that results when every row is moved to pass through `theta`.

        The hypothesis contains this cone around each of its points, so the cone's null distribution
        bounds that of the hypothesis.
        """
        rows = self.written
        structure = np.hstack([rows.matrix, rows.mix])[self.kept] if self.geometry is None else self.geometry
        equal = np.arange(len(self.kept)) < self.n_equalities
        reduction = reduce(structure, np.zeros(len(structure)), equal, balanced=self.geometry is not None)
        moved = self.through(theta).written
        return Hypothesis(self.text, self.label, self.steps, moved, _renumbered(reduction, self.kept))


def build(text: str, label: str, steps: list[Step], rows: Rows, probe: tuple[Array, Array]) -> Hypothesis:
    """Return the hypothesis of these steps, with its redundant rows found; refuse one that contradicts itself.

    `probe` is a typical parameter vector and its spread, for nonlinear rows.
    """
    equal = np.array([step.relation == "=" for step in steps])
    among, geometry = list(range(len(rows))), None
    try:
        structure = np.hstack([rows.matrix, rows.mix])
        impossible = np.flatnonzero(~structure.any(axis=1))
        if len(impossible):
            raise Contradiction([int(impossible[0])])
        if rows.is_linear and _has_dependent_slopes(steps, rows, probe[1]):
            rows = _exactly_dependent(rows, probe[1])
            reduction, geometry = _reduced_slopes(rows.matrix * as_divisor(probe[1]), rows.rhs, equal)
        else:
            reduction = reduce(structure, rows.rhs, equal)
        if not all(isinstance(atom, Link) for atom in rows.atoms):  # each link has a parameter to itself
            among = reduction.equalities + reduction.inequalities
            reduction, geometry = _with_identities(rows, reduction, steps, *probe)
    except TooEntangled:
        raise HypothesisError(
            "Too many clauses depend on each other: their number times that of their parameters is limited to "
            f"{MOST_ENTANGLED:,}. Leave out the clauses that follow from others."
        ) from None
    except Contradiction as conflict:
        texts = dict.fromkeys(repr(steps[among[row]].text) for row in conflict.rows)
        raise Contradictory(
            f"No values satisfy {listing(texts, separator=' together with ')}: the hypothesis contradicts itself. "
            "Correct or remove one of these clauses."
        ) from None
    return Hypothesis(text, label, tuple(steps), rows, reduction, geometry)


def _has_dependent_slopes(steps: list[Step], rows: Rows, spread: Array) -> bool:
    """Say whether the rows involve slopes, and some follow from others up to a numerical derivative's error."""
    has_slopes = any("Slope[" in step.text for step in steps)
    return has_slopes and len(independent_rows(rows.matrix * as_divisor(spread), _SLOPE_ERROR)) < len(rows)


def _exactly_dependent(rows: Rows, spread: Array) -> Rows:
    """Return the nearest rows whose linear dependence is exact, as that of a curve's many slopes is in truth."""
    scaled = rows.matrix * as_divisor(spread)
    lengths = norms(scaled)
    left, singular, _ = np.linalg.svd(scaled / lengths[:, None], full_matrices=False)
    span = left[:, singular > _SLOPE_ERROR * singular[0]]
    projection = lengths[:, None] * span @ span.T / lengths
    rhs = projection @ rows.rhs
    is_cone = norms((rhs - rows.rhs) / lengths) <= _SLOPE_ERROR * norms(rows.rhs / lengths)
    return replace(rows, matrix=projection @ rows.matrix, rhs=rhs if is_cone else rows.rhs)


def _reduced_slopes(scaled: Array, rhs: Array, equal: Array) -> tuple[Reduction, Array]:
    """Return the reduction of slopes, with a basis whose rows differ by more than their error; and the kept rows."""
    reduction = reduce(scaled, rhs, equal, balanced=True)
    kept = reduction.equalities + reduction.inequalities
    basis = [kept[row] for row in independent_rows(scaled[kept], 1000 * _SLOPE_ERROR)]
    return replace(reduction, basis=basis) if len(basis) == len(reduction.basis) else reduction, scaled[kept]


def _renumbered(reduction: Reduction, numbers: list[int]) -> Reduction:
    """Return the reduction with each row `i` replaced by `numbers[i]`."""
    parts = (reduction.equalities, reduction.inequalities, reduction.basis)
    equalities, inequalities, basis = ([numbers[row] for row in part] for part in parts)
    return Reduction(equalities, inequalities, basis, reduction.is_cone)


def _with_identities(
    written: Rows, reduction: Reduction, steps: list[Step], theta: Array, spread: Array
) -> tuple[Reduction, Array | None]:
    """Reduce further where different atoms are the same function, such as `a*b` and `b*a`.

    Smooth functions are linearly dependent exactly when their gradients are, in the same way, at several
    generic points. Those gradients, side by side, take the place of the coefficient matrix.
    """
    kept = reduction.equalities + reduction.inequalities
    rows = written.select(kept)
    evaluated = _at_generic_points(rows, theta, spread)
    if evaluated is None:
        return reduction, None
    values, jacobians = evaluated
    sizes = as_divisor(norms(jacobians * spread))
    # No point may outweigh the estimates, or an exploding gradient would make all rows look alike.
    point_weights = np.minimum(sizes[0] / sizes, 1).min(axis=1)
    stacked = np.hstack(list(jacobians * spread * point_weights[:, None, None]))
    lengths = norms(stacked)
    yardstick = norms(rows.magnitude(theta) * spread)
    is_constant = lengths < 1e-9 * yardstick
    if is_constant.any():
        texts = listing(repr(steps[kept[row]].text) for row in np.flatnonzero(is_constant))
        raise HypothesisError(f"In this model {texts} does not depend on any estimate. Remove it.")
    stacked, values = stacked / as_divisor(lengths)[:, None], values[0] / as_divisor(lengths)
    rank = len(independent_rows(stacked, 1e-8))
    if rank >= len(reduction.basis) or not lengths.all():
        return reduction, None
    left = np.linalg.svd(stacked, full_matrices=False)[0][:, :rank]
    constants = _constants_outside(left, values)
    equal = np.arange(len(kept)) < len(reduction.equalities)
    further = reduce(left, -constants, equal, balanced=True)
    return _renumbered(further, kept), left[further.equalities + further.inequalities]


def _at_generic_points(rows: Rows, theta: Array, spread: Array) -> tuple[Array, Array] | None:
    """Return the rows' values and Jacobians at `theta` and at random points near it; `None` if they are undefined."""
    offsets = np.random.default_rng(0).uniform(-1, 1, (min(len(rows), 12) + 1, len(theta))) * spread
    offsets[0] = 0
    for shrink in (1, 0.1, 0.01):
        values, jacobians = rows(theta + shrink * offsets)
        if in_range(values, jacobians):
            return values, jacobians
    return None


def _constants_outside(span: Array, values: Array) -> Array:
    """Return the residuals of `values` on the orthonormal columns of `span`: what no parameter can change."""
    constants = values - span @ (span.T @ values)
    size = 1 + norms(values)
    is_within_span = norms(constants) < 1e-7 * size
    if is_within_span:
        constants = np.zeros_like(constants)
    is_rounding_error = np.abs(constants) < 1e-12 * size
    constants[is_rounding_error] = 0  # it would pass for a tiny constant
    return np.asarray(constants)
