"""The design as a fit sees it: orthogonal columns of one size, with no names and no redundancy."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Array, norms
from ...errors import DataError
from ...estimation.covariance.degrees import CarriedDf
from ...estimation.names.marginal_means import FormulaVocabulary, Margins, untransformed
from ...estimation.regression.least_squares import LeastSquares
from ...inference.estimates import Estimates, LogLikelihood
from ...inference.model import Gaps, Model, SecondOpinion, Simulation
from ...inference.sampling import Errors, Sampler, SamplingPlan
from ...language.vocabulary import Vocabulary
from ..linear import FormulaRows
from .outcomes import Outcome


@dataclass(frozen=True, eq=False)
class Coordinates:
    """A fit estimates `gamma`, the coefficients of `x`. The formula's coefficients are `to_formula @ gamma`."""

    x: Array
    to_formula: Array
    from_formula: Array
    gaps: Gaps | None
    data: FormulaRows
    kept: list[int]
    """The design's columns that have a coefficient."""
    is_centred: bool
    link: str | None
    """The link or transformation of the outcome that `Response[...]` undoes."""

    @classmethod
    def of(cls, data: FormulaRows, outcome: Outcome) -> "Coordinates":
        """Return the coordinates of a formula's design.

        Thresholds and baseline hazards take the intercept's place, so their designs are centred, within any strata.
        """
        design = data.design
        response, strata = outcome.response, outcome.strata
        is_centred = not response.has_intercept
        kept = [index for index, name in enumerate(design.names) if not (is_centred and name == "Intercept")]
        x = design.x[:, kept]
        if is_centred and kept:
            group = np.zeros(len(x), dtype=int) if strata is None else strata
            means = np.column_stack([np.bincount(group, column) for column in x.T]) / np.bincount(group)[:, None]
            centred = x - means[group]
            varies = norms(centred.T) > 1e-10 * norms(x.T)
            x = centred * varies
        if not x.any():
            raise DataError("The formula has no term that varies between the rows of a stratum. Add one.")
        solved = LeastSquares.of(x, [design.names[index] for index in kept])
        size = np.sqrt(len(x))
        link = untransformed(data.evaluated.formula.outcome.name)[1] if response.link == "identity" else response.link
        to_formula, from_formula = solved.bread * size, solved.triangle / size
        return cls(solved.basis * size, to_formula, from_formula, solved.gaps, data, kept, is_centred, link)

    def informed_by(self, information: Array) -> "Coordinates":
        """Return the coordinates without the directions in which this information is 0, which become gaps.

        A group that is never at risk gives such a direction.
        """
        values, vectors = np.linalg.eigh(information)
        is_informed = values > 1e-13 * len(self.x)
        if is_informed.all():
            return self
        if not is_informed.any():
            raise DataError("No term varies between the rows that are at risk when an event occurs. Check the times.")
        kept = vectors[:, is_informed]
        directions = _cleaned(self.to_formula, vectors[:, ~is_informed])
        reason = "Some rows are never at risk beside the others when an event occurs: merge their group, or remove it."
        gaps = _joined([self.gaps, Gaps(directions, [reason] * directions.shape[1])])
        to_formula, from_formula = self.to_formula @ kept, kept.T @ self.from_formula
        return replace(self, x=self.x @ kept, to_formula=to_formula, from_formula=from_formula, gaps=gaps)

    def vocabulary(self, ancillary: Sequence[str] = ()) -> Vocabulary:
        """Return stand-in names for `gamma` and any `ancillary` parameters, which serve until the model is `named`."""
        return Vocabulary([*(f"x{index}" for index in range(self.rank)), *ancillary])

    @property
    def rank(self) -> int:
        return int(self.x.shape[1])

    @property
    def terms(self) -> dict[str, list[int]]:
        """The positions of each term's coefficients among the formula's, by the term's name."""
        formula = self.data.evaluated.formula
        term_of = np.repeat(np.arange(len(formula.terms)), self.data.design.widths)[self.kept]
        return {
            formula.term_name(formula.terms[term]): np.flatnonzero(term_of == term).tolist()
            for term in np.unique(term_of)
        }

    def named(self, model: Model) -> Model:
        """Return a model of `gamma` as one of the formula's coefficients. Any thresholds stay hidden."""
        design = self.data.design
        hidden = model.vocabulary.parameters[self.rank :]
        change = _Change(*(_padded(matrix, len(hidden)) for matrix in (self.to_formula, self.from_formula)))
        names = [design.names[index] for index in self.kept]
        to_parameters = np.eye(len(design.names))[:, self.kept] @ np.eye(len(names), len(names) + len(hidden))
        margins = Margins(self.data.grid, to_parameters, has_origin=not self.is_centred)
        vocabulary = FormulaVocabulary(names, design.levels, margins, None if self.is_centred else self.link, hidden)

        gaps = []
        if self.gaps is not None:
            gaps.append(replace(self.gaps, directions=np.pad(self.gaps.directions, ((0, len(hidden)), (0, 0)))))
        if model.gaps is not None:
            gaps.append(replace(model.gaps, directions=_cleaned(change.forward, model.gaps.directions)))
        simulation = model.simulation
        sampler = None if simulation.sampler is None else _Sampler(simulation.sampler, change)
        permutations = None if simulation.permutations is None else _Permutations(simulation, change)
        opinion = model.second_opinion
        if opinion.weaker is not None:
            opinion = replace(opinion, weaker=_Named(replace(self, x=self.x[:0]), opinion))
        return replace(
            model,
            vocabulary=vocabulary,
            estimates=change.estimates(model.estimates),
            gaps=_joined(gaps),
            simulation=Simulation(sampler, permutations),
            second_opinion=opinion,
            extension=None,
        )


def _joined(parts: Sequence[Gaps | None]) -> Gaps | None:
    """Return the gaps of all parts together, or `None` if no part has any."""
    gaps = [part for part in parts if part is not None]
    if not gaps:
        return None
    return Gaps(np.hstack([part.directions for part in gaps]), [text for part in gaps for text in part.reasons])


def _padded(matrix: Array, count: int) -> Array:
    """Return the matrix extended by an identity block, which leaves `count` ancillary parameters as they are."""
    whole = np.pad(matrix, (0, count))
    whole[len(matrix) :, matrix.shape[1] :] = np.eye(count)
    return whole


def _cleaned(matrix: Array, directions: Array) -> Array:
    """Return `matrix @ directions`, with 0 for the entries that are only rounding error."""
    product = matrix @ directions
    exceeds_rounding = np.abs(product) > 1e-9 * np.outer(norms(matrix), norms(directions.T))
    return np.where(exceeds_rounding, product, 0)


@dataclass(frozen=True, eq=False)
class _Change:
    """A linear change of parameters: `forward` leads from the coordinates to the formula's, and `back` returns."""

    forward: Array
    back: Array

    def estimates(self, inner: Estimates) -> Estimates:
        """Return estimates of the coordinates as those of the formula's coefficients."""
        inner = inner.dense()
        function = None if inner.likelihood.function is None else _Likelihood(inner.likelihood.function, self.back)
        at_infinity = inner.likelihood.at_infinity
        if at_infinity is not None:
            point, metric = at_infinity
            at_infinity = self.forward @ point, self.forward @ metric
        df = inner.df
        if df.depends_on_rows:
            df = CarriedDf(df.nominal, df.is_wishart, original=inner.without_likelihood, forward=self.forward)
        likelihood = replace(inner.likelihood, function=function, at_infinity=at_infinity)
        return Estimates(inner.theta @ self.forward.T, self.forward @ inner.root, df, likelihood)


@dataclass(frozen=True, eq=False)
class _Likelihood:
    """A log-likelihood of the coordinates, as a function of the formula's coefficients."""

    inner: LogLikelihood
    back: Array

    def evaluate(self, theta: Array, which: Array) -> tuple[Array, Array]:
        value, gradient = self.inner.evaluate(theta @ self.back.T, which)
        return value, gradient @ self.back

    def information(self, theta: Array, root: Array, which: Array) -> Array:
        return self.inner.information(theta @ self.back.T, self.back @ root, which)


@dataclass(frozen=True, eq=False)
class _Sampler:
    """A sampler of the coordinates, which takes and gives the formula's coefficients."""

    inner: Sampler
    change: _Change

    @property
    def plan(self) -> SamplingPlan:
        plan = self.inner.plan
        fitted_by = None if plan.null_fitted_by is None else self.change.estimates(plan.null_fitted_by)
        return replace(plan, null_fitted_by=fitted_by, unfitted=None)

    def batch(self, errors: Errors, needs_likelihood: bool) -> int:
        return self.inner.batch(errors, needs_likelihood)

    def draw(self, theta: Array, size: int, errors: Errors, rng: np.random.Generator) -> list[Estimates]:
        return [self.change.estimates(drawn) for drawn in self.inner.draw(self.change.back @ theta, size, errors, rng)]


@dataclass(frozen=True, eq=False)
class _Permutations:
    """The permutation samplers of the coordinates, for hypotheses on the formula's coefficients."""

    inner: Simulation
    change: _Change

    def __call__(self, jacobian: Array) -> Sampler:
        assert self.inner.permutations is not None
        return _Sampler(self.inner.permutations(jacobian @ self.change.forward), self.change)


@dataclass(frozen=True, eq=False)
class _Named:
    """The weaker model of a second opinion, which is fitted when called and given in the formula's coefficients."""

    coordinates: Coordinates
    opinion: SecondOpinion

    def __call__(self) -> Model:
        assert self.opinion.weaker is not None
        return self.coordinates.named(self.opinion.weaker())
