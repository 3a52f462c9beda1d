"""Equalities that are taken for granted: they hold under the null and the alternative alike."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...._arrays import Array, norms
from ...._options import listing
from ....errors import HypothesisError
from ....language.expressions import Rows
from ....language.hypothesis import Hypothesis, build
from ....solvers.polyhedron import Reduction
from ...estimates import Df, Estimates
from ...estimating.restriction import BATCH, restrict
from ...model import Model, Simulation
from ...sampling import Errors, Sampler, SamplingPlan, batch_size


def joined(model: Model, hypothesis: Hypothesis, given: Hypothesis) -> tuple[Hypothesis, Hypothesis]:
    """Return the hypothesis joined with the given equalities; and alone, without the rows that those make redundant."""
    if given.n_inequalities:
        raise HypothesisError(
            f"given takes equalities only, as in 'a = b', not {given.text!r}. Move the rest to the hypothesis."
        )
    count = len(given.kept)
    steps = [*(given.steps[row] for row in given.kept), *hypothesis.steps]
    steps[:count] = [replace(step, relation="=") for step in steps[:count]]
    rows = Rows.of(given.written.select(given.kept).expressions() + hypothesis.written.expressions())
    both = build(f"{hypothesis.text}; {given.text}", f"{hypothesis.label}; {given.label}", steps, rows, model.probe)
    parts = (both.reduction.equalities, both.reduction.inequalities, both.reduction.basis)
    equalities, inequalities, basis = ([row - count for row in part if row >= count] for part in parts)
    reduction = Reduction(equalities, inequalities, basis, both.is_cone)
    if forced := [repr(hypothesis.steps[row].text) for row in equalities if row in hypothesis.reduction.inequalities]:
        raise HypothesisError(
            f"{given.text!r} already decides that {listing(forced)} can only hold as an equality. Leave one out."
        )
    mentioned = tuple(dict.fromkeys(given.mentioned + hypothesis.mentioned))
    both = replace(both, mentioned=mentioned, shapes=hypothesis.shapes)
    return both, replace(hypothesis, reduction=reduction, geometry=None)


def conditioned(model: Model, hypothesis: Hypothesis, given: Hypothesis, by_likelihood: bool) -> Model:
    """Return the model whose estimates satisfy the given equalities, and vary only as those allow."""
    original = model.estimates
    likelihood = original.likelihood
    if likelihood.at_infinity is not None:
        far = _condition(model.for_likelihood().estimates, given, by_likelihood=True, solver="auto")
        likelihood = replace(likelihood, at_infinity=(far.theta[0], far.root[0]))
    equalities = given.rows.at(model.theta)[1]
    wishart_df = float(original.degrees_of_freedom(equalities[None])[0]) if original.df.is_wishart else np.inf
    estimates = _condition(original, given, by_likelihood and likelihood.at_infinity is None, "auto", wishart_df)
    jacobian = hypothesis.written.at(estimates.theta[0])[1]
    share_left = norms(jacobian @ estimates.root[0]) / norms(jacobian @ model.root)
    still_varies = share_left > 1e-7
    if fixed := [repr(step.text) for step, varies in zip(hypothesis.steps, still_varies, strict=True) if not varies]:
        raise HypothesisError(f"{given.text!r} already decides {listing(fixed)}. Leave that out of the hypothesis.")
    df = original.df
    if not df.is_one_variance:
        df = _ConditionalDf(df.nominal, df.is_wishart, original=original, equalities=equalities)
    sampler = model.simulation.sampler
    if sampler is not None:
        sampler = _GivenSampler(sampler, given, by_likelihood, model.root.size, wishart_df)
    return replace(model, estimates=replace(estimates, df=df, likelihood=likelihood), simulation=Simulation(sampler))


def _condition(
    estimates: Estimates, given: Hypothesis, by_likelihood: bool, solver: str, wishart_df: float = np.inf
) -> Estimates:
    """Return the estimates restricted to the given equalities, with their conditional covariance.

    That is `V - V G' (G V G')^-1 G V`, with the equalities' Jacobian `G` taken where they hold.
    """
    estimates = estimates.dense()
    restriction = restrict(estimates, given, by_likelihood, solver)
    theta = np.where(np.isnan(restriction.theta), estimates.theta, restriction.theta)
    fixed = np.linalg.qr((given.rows(theta)[1] @ estimates.root).mT)[0]
    root = estimates.root - estimates.root @ fixed @ fixed.mT
    if np.isfinite(wishart_df):  # adjusting by an estimated covariance costs precision, as in Rao's U test
        inflation = (wishart_df + np.nan_to_num(restriction.distance)) / max(wishart_df - given.rank, 1e-3)
        root = root * np.sqrt(inflation)[:, None, None]
    return replace(estimates, theta=theta, root=root)


@dataclass(frozen=True, eq=False, kw_only=True)
class _ConditionalDf(Df):
    """The degrees of freedom of constraints, given `q` assumed equalities.

    For a Wishart covariance, they are the joint ones of the constraints and the equalities, minus `q`. For separate
    variances, they are those of the constraints less their regression on the equalities.
    """

    original: Estimates
    equalities: Array
    depends_on_rows = True

    def __call__(self, jacobian: Array, root: Array) -> Array:
        if self.is_wishart:
            equalities = np.broadcast_to(self.equalities, (len(jacobian), *self.equalities.shape))
            joint = self.original.degrees_of_freedom(np.concatenate([equalities, jacobian], axis=1))
            return np.asarray(np.maximum(joint - len(self.equalities), 1e-3))
        full_root = self.original.root[0]
        slopes = jacobian @ full_root @ np.linalg.pinv(self.equalities @ full_root)
        return self.original.degrees_of_freedom(jacobian - slopes @ self.equalities)

    def shares_variance(self, jacobian: Array) -> bool:
        return self.original.df.shares_variance(jacobian)


@dataclass(frozen=True, eq=False)
class _GivenSampler:
    """A sampler that conditions each of another's draws on the given equalities."""

    source: Sampler
    given: Hypothesis
    by_likelihood: bool
    numbers_per_draw: int
    wishart_df: float

    @cached_property
    def plan(self) -> SamplingPlan:
        """The source's plan, conditioned on the equalities. Every draw has to be fitted, so none is screened."""
        plan = self.source.plan
        fitted_by = plan.null_fitted_by
        if fitted_by is not None:
            fitted_by = _condition(fitted_by, self.given, by_likelihood=False, solver="auto")
        return replace(plan, null_fitted_by=fitted_by, unfitted=None)

    def batch(self, errors: Errors, needs_likelihood: bool) -> int:
        return min(self.source.batch(errors, needs_likelihood), batch_size(self.numbers_per_draw))

    def draw(self, theta: Array, size: int, errors: Errors, rng: np.random.Generator) -> list[Estimates]:
        drawn = self.source.draw(theta, size, errors, rng)
        return [_condition(estimates, self.given, self.by_likelihood, BATCH, self.wishart_df) for estimates in drawn]
