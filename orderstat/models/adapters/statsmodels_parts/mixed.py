"""A statsmodels MixedLM fit. Its likelihood is rebuilt from its design, as its own fails where a variance is 0."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ...._arrays import Array, as_divisor, norms, square_root, triangular
from ....errors import Caution
from ....estimation.checks.few_units import FEW_CLUSTERS
from ....estimation.covariance.degrees import VarianceComponents
from ....estimation.mixed.design import RandomDesign, Term
from ....estimation.mixed.normal import MixedFit, NormalMixed
from ....estimation.regression.least_squares import LeastSquares
from ....estimation.simulation.normal import NormalSampler
from ....inference.model import Method, Model, Simulation
from ..checks.clusters import warn_about_similar_ids
from .clusters import MANY_DF
from .likelihood import attach_likelihood, is_at_peak

_SHORTFALL = 0.05
"""The loss of log-likelihood at which the variances are a third of a standard error from their best values."""
_ERROR_OFF = 0.05
"""The share by which a standard error must differ from that at the optimum to get a caution; a rule of thumb."""


def with_random_effects(model: Model, results: Any) -> Model:
    """Return a mixed model with Satterthwaite's degrees of freedom, and with its likelihood if it can have one."""
    likelihood = _mixed_likelihood(results)
    count = _units(results.model)
    warn_about_similar_ids(results.model.group_labels)
    model = _with_likelihood(model, results, likelihood).described(clusters=count)
    model = model.noting(Method("Degrees of freedom are Satterthwaite's, where they are 100 or fewer."))
    if not results.reml and count < FEW_CLUSTERS:
        text = (
            f"With {count} groups, maximum likelihood underestimates their variance, so p-values of differences "
            "between groups are too small. For tests, refit with reml=True."
        )
        model = model.noting(cautions=[Caution("few units", text)])
    refitted = likelihood.mixed.fit(likelihood.components)
    is_converged = all(caution.kind != "not converged" for caution in model.cautions)
    if results.cov_pen is None and results.freepat is None and is_converged:
        model = model.noting(cautions=_off_optimum(model, likelihood, refitted))
    refitted_df = refitted.estimates.df
    assert isinstance(refitted_df, VarianceComponents)
    back = likelihood.to_parameters
    df = _MixedDf(
        max(count - 1.0, 1.0), model_root=back @ refitted_df.model_root, changes=back @ refitted_df.changes @ back.T
    )
    estimates = replace(model.estimates, df=df)
    # Normal draws would ignore the degrees of freedom. Given them, the sampler refuses.
    simulation = Simulation(NormalSampler(estimates)) if count <= MANY_DF else model.simulation
    return replace(model, estimates=estimates, simulation=simulation)


@dataclass(frozen=True, eq=False)
class _Likelihood:
    """The likelihood of the fixed effects, with the variances maximised out."""

    mixed: NormalMixed
    """The mixed model of the fit's residuals, on orthonormal columns that span the design."""
    fitted: Array
    to_coordinates: Array
    to_parameters: Array
    components: Array
    """The variance components that statsmodels found."""

    def at(self, theta: Array, components: Array) -> tuple[float, Array]:
        """Return the log-likelihood at these fixed effects and variance components, and its gradient by the former."""
        value, gradient = self.mixed.at(components, self.to_coordinates @ (theta - self.fitted))
        return value, gradient @ self.to_coordinates

    def _profile(self, theta: Array) -> tuple[float, Array]:
        """Return the profile log-likelihood of the fixed effects, and its gradient."""
        best = self.mixed.optimum(self.components, self.to_coordinates @ (theta - self.fitted))
        return self.at(theta, np.sinh(best.point))

    def evaluate(self, theta: Array, which: Array) -> tuple[Array, Array]:
        value, gradient = self._profile(theta[0])
        return np.array([value]), gradient[None]

    def information(self, theta: Array, root: Array, which: Array) -> Array:
        """Return the observed information, by central differences of the gradient over 0.01 standard errors."""
        slopes = [self._profile(theta[0] - step)[1] - self._profile(theta[0] + step)[1] for step in 0.01 * root[0].T]
        curvature = np.array(slopes) @ root[0] / 0.02
        return np.asarray((curvature + curvature.T) / 2)[None]


def _off_optimum(model: Model, likelihood: _Likelihood, refitted: MixedFit) -> list[Caution]:
    """Return a caution if the fit's variances are so far from the best ones that a standard error is 5% off.

    statsmodels can report convergence there, above all where a covariate has large units.
    """
    best = likelihood.mixed.at(refitted.components, refitted.estimates.theta[0])[0]
    shortfall = best - likelihood.at(model.theta, likelihood.components)[0]
    ratios = norms(model.root) / as_divisor(norms(likelihood.to_parameters @ refitted.estimates.root[0]))
    worst = ratios[np.abs(ratios - 1).argmax()]
    if shortfall < _SHORTFALL or abs(worst - 1) < _ERROR_OFF:
        return []
    text = (
        f"statsmodels stopped short of the optimum: the log-likelihood is {shortfall:.3g} below its maximum, and a "
        f"standard error is {worst:.3g} times what it is there. Put the covariates on similar scales and refit, or use "
        "fit_regression."
    )
    return [Caution("not converged", text)]


def _units(source: Any) -> int:
    """Return the number of independent units, which is usually that of the groups.

    Crossed effects are written as components of one group: then it is the fewest levels of any component.
    """
    if not source.k_vc or (source.k_re and source.n_groups > 1):
        return int(source.n_groups)
    return min(sum(int(_dense(block).any(axis=0).sum()) for block in blocks) for blocks in source.exog_vc.mats)


class _MixedDf(VarianceComponents):
    """Satterthwaite's degrees of freedom, taken as infinite beyond `MANY_DF`."""

    def __call__(self, jacobian: Array, root: Array) -> Array:
        df = super().__call__(jacobian, root)
        return np.where(df <= MANY_DF, np.maximum(df, 1), np.inf)


def _with_likelihood(model: Model, results: Any, likelihood: _Likelihood) -> Model:
    """Return the model with its likelihood or the reason for none, and a caution if its fixed effects are not best."""
    if not is_at_peak(model, likelihood.at(model.theta, likelihood.components)[1]):
        text = (
            "These fixed effects are not the best ones for the fitted variances, as happens in statsmodels when a "
            "variance is exactly 0. Every result may be wrong: refit with another method, such as 'powell'."
        )
        model = model.noting(cautions=[Caution("not converged", text)])
    if results.reml:
        return model.with_methods(no_likelihood="REML cannot compare fixed effects (refit with reml=False)")
    if results.cov_pen is not None or results.freepat is not None:
        return model.with_methods(no_likelihood="the variances of this fit are penalised or constrained")
    return attach_likelihood(model, likelihood, variances=len(likelihood.components) + 1)


def _mixed_likelihood(results: Any) -> _Likelihood:
    """Return the fit's likelihood, rebuilt from its fixed design, its random effects and its variance components."""
    source = results.model
    fitted = np.array(results.fe_params, dtype=float)
    x = np.asarray(source.exog, dtype=float)
    groups = np.zeros(len(x), dtype=np.int64)
    for number, label in enumerate(source.group_labels):
        groups[source.row_indices[label]] = number

    terms, components = [], []
    if source.k_re:
        sizes = as_divisor(np.sqrt((source.exog_re**2).mean(axis=0)))
        cov = np.asarray(results.params_object.cov_re, dtype=float) * np.outer(sizes, sizes)
        is_correlated = results.freepat is None or np.tril(results.freepat.cov_re, -1).any()
        terms.append(Term.of(groups, source.exog_re / sizes, is_correlated))
        factor = triangular(square_root(cov).T).T if is_correlated else np.sqrt(np.abs(cov))
        components += factor[terms[0].slots >= 0].tolist()
    for blocks, variance in zip(source.exog_vc.mats, results.params_object.vcomp, strict=True):
        term = _variance_component(source, groups, list(map(_dense, blocks)))
        size = float(as_divisor(np.sqrt((term.columns**2).sum(axis=1).mean())))
        terms.append(term._replace(columns=term.columns / size))
        components.append(np.sqrt(variance) * size)

    solved = LeastSquares.of(x)
    columns = np.column_stack([solved.basis, np.ravel(source.endog) - x @ fitted])
    mixed = NormalMixed(RandomDesign(terms), columns, np.ones(len(x)), bool(results.reml))
    return _Likelihood(mixed, fitted, solved.triangle, solved.bread, np.array(components))


def _variance_component(source: Any, groups: Array, blocks: list[Array]) -> Term:
    """Return the random term of one variance component, from each group's matrix of columns.

    The effects of those columns share one variance. Mostly they mark units within the group.
    """
    columns = np.zeros((len(groups), max(block.shape[1] for block in blocks)))
    for label, block in zip(source.group_labels, blocks, strict=True):
        columns[source.row_indices[label], : block.shape[1]] = block
    if np.count_nonzero(columns, axis=1).max() > 1:
        return Term(groups, columns, np.eye(columns.shape[1], dtype=int) - 1)
    units = np.unique(groups * columns.shape[1] + np.abs(columns).argmax(axis=1), return_inverse=True)[1]
    return Term.of(units, columns.sum(axis=1, keepdims=True), is_correlated=False)


def _dense(block: Any) -> Array:
    return np.asarray(block.toarray() if sparse.issparse(block) else block, dtype=float)
