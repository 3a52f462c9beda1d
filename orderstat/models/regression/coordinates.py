"""The design as engines see it: orthogonal columns of one size, with no names and no redundancy."""

from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Array, norms
from ...errors import DataError
from ...estimation.covariance.degrees import CarriedDf
from ...estimation.names.marginal_means import FormulaVocabulary, Margins
from ...estimation.regression.least_squares import LeastSquares
from ...inference.estimates import Estimates, LogLikelihood
from ...inference.model import Gaps, Model, SecondOpinion, Simulation
from ...inference.sampling import Errors, Sampler, SamplingPlan
from ..linear import FormulaRows


@dataclass(frozen=True, eq=False)
class Coordinates:
    """An engine estimates `gamma`, the coefficients of `x`. The formula's coefficients are `to_formula @ gamma`."""

    x: Array
    to_formula: Array
    from_formula: Array
    gaps: Gaps | None
    data: FormulaRows
    kept: list[int]
    """The design's columns that have a coefficient."""
    is_centred: bool

    @classmethod
    def of(cls, data: FormulaRows, strata: Array | None, *, is_centred: bool) -> "Coordinates":
        """Thresholds and baseline hazards take the intercept's place, so their designs are centred."""
        design = data.design
        kept = [index for index, name in enumerate(design.names) if not (is_centred and name == "Intercept")]
        x = design.x[:, kept]
        if is_centred and kept:
            group = np.zeros(len(x), dtype=int) if strata is None else strata
            means = np.column_stack([np.bincount(group, column) for column in x.T]) / np.bincount(group)[:, None]
            centred = x - means[group]
            x = centred * (norms(centred.T) > 1e-10 * norms(x.T))
        if not x.any():
            raise DataError("The formula has no term that varies between the rows of a stratum. Add one.")
        solved = LeastSquares.of(x, [design.names[index] for index in kept])
        size = np.sqrt(len(x))
        return cls(
            solved.basis * size, solved.bread * size, solved.triangle / size, solved.gaps, data, kept, is_centred
        )

    @property
    def rank(self) -> int:
        return int(self.x.shape[1])

    @property
    def terms(self) -> dict[str, list[int]]:
        """The coefficients of each term."""
        formula = self.data.evaluated.formula
        term_of = np.repeat(np.arange(len(formula.terms)), self.data.design.widths)[self.kept]
        return {
            formula.term_name(formula.terms[own]): np.flatnonzero(term_of == own).tolist() for own in np.unique(term_of)
        }

    def named(self, model: Model, link: str | None) -> Model:
        """An engine's model in the formula's coefficients. Its further parameters, such as thresholds, stay hidden."""
        design = self.data.design
        hidden = model.vocabulary.parameters[self.rank :]
        change = _Change(*(_padded(own, len(hidden)) for own in (self.to_formula, self.from_formula)))
        names = [design.names[index] for index in self.kept]
        to_parameters = np.eye(len(design.names))[:, self.kept] @ np.eye(len(names), len(names) + len(hidden))
        margins = Margins(self.data.grid, to_parameters, has_origin=not self.is_centred)
        vocabulary = FormulaVocabulary(names, design.levels, margins, None if self.is_centred else link, hidden)

        gaps = [own for own in (self.gaps, model.gaps) if own is not None]
        directions = [] if self.gaps is None else [np.pad(self.gaps.directions, ((0, len(hidden)), (0, 0)))]
        directions += [] if model.gaps is None else [_cleaned(change.forward, model.gaps.directions)]
        sampler = model.simulation.sampler and _Sampler(model.simulation.sampler, change)
        permutations = model.simulation.permutations and _Permutations(model.simulation, change)
        opinion = model.second_opinion
        if opinion.weaker is not None and not self.data.evaluated.formula.random:
            opinion = replace(opinion, weaker=_Named(replace(self, x=self.x[:0]), opinion, link))
        return replace(
            model,
            vocabulary=vocabulary,
            estimates=change.estimates(model.estimates),
            gaps=Gaps(np.hstack(directions), [text for own in gaps for text in own.reasons]) if gaps else None,
            simulation=Simulation(sampler, permutations),
            second_opinion=opinion,
            extension=None,
        )


def _padded(matrix: Array, count: int) -> Array:
    whole = np.pad(matrix, (0, count))
    whole[len(matrix) :, matrix.shape[1] :] = np.eye(count)
    return whole


def _cleaned(matrix: Array, directions: Array) -> Array:
    """The product, without its rounding errors."""
    product = matrix @ directions
    return np.where(np.abs(product) > 1e-9 * np.abs(matrix) @ np.abs(directions), product, 0)


@dataclass(frozen=True, eq=False)
class _Change:
    forward: Array
    back: Array

    def estimates(self, own: Estimates) -> Estimates:
        own = own.dense()
        function = own.likelihood.function and _Likelihood(own.likelihood.function, self.back)
        far = own.likelihood.at_infinity and (
            self.forward @ own.likelihood.at_infinity[0],
            self.forward @ own.likelihood.at_infinity[1],
        )
        df = own.df
        if df.depends_on_rows:
            df = CarriedDf(df.nominal, df.is_wishart, original=own.without_likelihood, forward=self.forward)
        likelihood = replace(own.likelihood, function=function, at_infinity=far)
        return Estimates(own.theta @ self.forward.T, self.forward @ own.root, df, likelihood)


@dataclass(frozen=True, eq=False)
class _Likelihood:
    inner: LogLikelihood
    back: Array

    def evaluate(self, theta: Array, which: Array) -> tuple[Array, Array]:
        value, gradient = self.inner.evaluate(theta @ self.back.T, which)
        return value, gradient @ self.back

    def information(self, theta: Array, root: Array, which: Array) -> Array:
        return self.inner.information(theta @ self.back.T, self.back @ root, which)


@dataclass(frozen=True, eq=False)
class _Sampler:
    inner: Sampler
    change: _Change

    @property
    def plan(self) -> SamplingPlan:
        plan = self.inner.plan
        fitted_by = plan.null_fitted_by and self.change.estimates(plan.null_fitted_by)
        return replace(plan, null_fitted_by=fitted_by, unfitted=None)

    def batch(self, errors: Errors, needs_likelihood: bool) -> int:
        return self.inner.batch(errors, needs_likelihood)

    def draw(self, theta: Array, size: int, errors: Errors, rng: np.random.Generator) -> list[Estimates]:
        return [self.change.estimates(own) for own in self.inner.draw(self.change.back @ theta, size, errors, rng)]


@dataclass(frozen=True, eq=False)
class _Permutations:
    inner: Simulation
    change: _Change

    def __call__(self, jacobian: Array) -> Sampler:
        assert self.inner.permutations is not None
        return _Sampler(self.inner.permutations(jacobian @ self.change.forward), self.change)


@dataclass(frozen=True, eq=False)
class _Named:
    """An engine's second opinion, in the formula's coefficients."""

    coordinates: Coordinates
    opinion: SecondOpinion
    link: str | None

    def __call__(self) -> Model:
        assert self.opinion.weaker is not None
        return self.coordinates.named(self.opinion.weaker(), self.link)
