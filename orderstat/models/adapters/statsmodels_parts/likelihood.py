"""A fitted statsmodels model's own likelihood, on a private copy of the model.

statsmodels keeps some options of the latest `fit()` on the model, and `remove_data()` empties it. So the
options are read from the results, and nothing here holds on to the user's objects.
"""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from ...._arrays import Array, norms
from ....inference.estimates import PEAK_TOLERANCE, Likelihood, LogLikelihood
from ....inference.model import Model
from ....solvers.newton import maximise_one

_FORMULA_PARTS = ("model_spec", "design_info", "frame", "formula")
_PENALISED_GAIN = 0.05
"""The gain in log-likelihood from which a separated fit is taken to have been penalised, since an optimiser alone stops
only where little is left to gain."""


def with_likelihood(model: Model, results: Any, kinds: set[str]) -> Model:
    """Return the model with statsmodels' likelihood, or with the reason why it has none."""
    try:
        source = _private_copy(results.model)
    except (TypeError, NotImplementedError, copy.Error):
        return model.with_methods(no_likelihood="this statsmodels model cannot be copied")
    if "GLM" in kinds:
        return _generalized(model, results, source)
    return attach_likelihood(model, _Likelihood(source), variances=0)


def _private_copy(source: Any) -> Any:
    """Return a deep copy of a statsmodels model without its formula.

    The formula cannot be copied, and unpickling would evaluate it again.
    """
    data = object.__new__(type(source.data))
    vars(data).update({name: value for name, value in vars(source.data).items() if name not in _FORMULA_PARTS})
    left_out = {
        id(vars(owner)[name]): None
        for owner in (source, source.data)
        for name in _FORMULA_PARTS[:3]
        if name in vars(owner)
    }
    return copy.deepcopy(source, {**left_out, id(source.data): data})


def attach_likelihood(model: Model, likelihood: LogLikelihood, variances: int) -> Model:
    """Return the model with this likelihood if its estimates maximise it, and otherwise with the reason why not.

    `variances` counts the parameters that the likelihood maximises out.
    """
    try:
        if (far := model.estimates.likelihood.at_infinity) is not None:
            further = Likelihood(at_infinity=_further_out(likelihood, *far))
            model = replace(model, estimates=replace(model.estimates, likelihood=further))
        gradient = likelihood.evaluate(model.for_likelihood().estimates.theta, np.zeros(1))[1][0]
    except NotImplementedError:
        return model.with_methods(no_likelihood="statsmodels does not give this model's derivatives")
    if gradient.shape != model.theta.shape or not is_at_peak(model, gradient):
        reason = "these estimates are not at its maximum (they are penalised or constrained, or the fit stopped early)"
        return model.with_methods(no_likelihood=reason)
    count = model.for_likelihood().root.shape[1] + variances
    model = model.with_methods(maximum_likelihood=True, n_parameters=count)
    return replace(model, estimates=model.estimates.with_likelihood(likelihood))


def _further_out(likelihood: LogLikelihood, theta: Array, root: Array) -> tuple[Array, Array]:
    """Return the point at which a separated fit's likelihood has become flat, and the unchanged root.

    Under separation an optimiser stops anywhere, so Newton's steps go on from there.
    """
    which = np.zeros(1, dtype=int)

    def local(whitened: Array) -> tuple[float, Array, Array]:
        """Return the log-likelihood, the score and a root of the inverse information, in units of `root`."""
        point = (theta + root @ whitened)[None]
        (value,), (gradient,) = likelihood.evaluate(point, which)
        values, vectors = np.linalg.eigh(np.nan_to_num(likelihood.information(point, root[None], which)[0]))
        is_curved = values > 1e-14 * values[-1]
        return value, gradient @ root, vectors / np.sqrt(np.where(is_curved, values, np.inf))

    point = theta + root @ maximise_one(local, np.zeros(root.shape[1]), 40, 1e-8).theta
    gain = likelihood.evaluate(point[None], which)[0][0] - likelihood.evaluate(theta[None], which)[0][0]
    return (point if gain < _PENALISED_GAIN else theta), root


def is_at_peak(model: Model, gradient: Array) -> bool:
    """Tell whether the score statistic `g' V g` is negligible."""
    return bool(norms(gradient @ model.for_likelihood().root) ** 2 < PEAK_TOLERANCE)


def _generalized(model: Model, results: Any, source: Any) -> Model:
    """Return a GLM's model with its likelihood, unless its family and scale give only a quasi-likelihood."""
    family = type(source.family).__name__
    has_scale = family in ("Gaussian", "Gamma", "InverseGaussian")
    if family == "Binomial":  # a family object that served a second model has that one's trials
        source.family.n = source.n_trials
    if family == "Tweedie" or not (_scale_is_estimated(results, source) if has_scale else results.scale == 1):
        return model.with_methods(no_likelihood="a GLM with this family and scale has only a quasi-likelihood")
    return attach_likelihood(model, _GlmLikelihood(source, has_scale), variances=int(has_scale))


def _scale_is_estimated(results: Any, source: Any) -> bool:
    """Tell whether the fit's scale is Pearson's or the deviance's estimate, and not a number that the user fixed."""
    mean = source.predict(np.asarray(results.params))
    for kind in ("x2", "dev"):
        source.scaletype = kind
        if np.isclose(source.estimate_scale(mean), results.scale, rtol=1e-6, atol=0):
            return True
    return False


@dataclass(frozen=True, eq=False)
class _Likelihood:
    """A statsmodels model's log-likelihood, evaluated at one parameter vector at a time."""

    source: Any

    def _parts(self, point: Array) -> tuple[float, Array]:
        """Return the log-likelihood and its gradient."""
        return self.source.loglike(point), self.source.score(point)

    def _hessian(self, point: Array) -> Array:
        return np.asarray(self.source.hessian(point))

    def evaluate(self, theta: Array, which: Array) -> tuple[Array, Array]:
        # A copied or unpickled count model would take its dispersion on the log scale.
        self.source._transparams = False
        with np.errstate(all="ignore"):
            value, gradient = self._parts(theta[0].copy())
        return np.array([value], dtype=float), np.ravel(gradient)[None]

    def information(self, theta: Array, root: Array, which: Array) -> Array:
        self.source._transparams = False
        with np.errstate(all="ignore"):
            return np.asarray(-root.mT @ self._hessian(theta[0].copy()) @ root)


@dataclass(frozen=True, eq=False)
class _GlmLikelihood(_Likelihood):
    """A GLM's log-likelihood, with its dispersion maximised out if the family has one."""

    has_scale: bool

    def _scale(self, point: Array) -> float:
        """Return the dispersion that maximises the likelihood at these coefficients."""
        source = self.source
        if not self.has_scale:
            return 1.0
        mean = source.predict(point)
        weights = {"var_weights": source.var_weights, "freq_weights": source.freq_weights}
        guess = source.family.deviance(source.endog, mean, **weights) / source.wnobs
        if type(source.family).__name__ != "Gamma" or not guess > 0:
            return float(guess)

        def loss(change: float) -> float:
            return -float(source.family.loglike(source.endog, mean, scale=guess * np.exp(change), **weights))

        return float(guess * np.exp(minimize_scalar(loss, bounds=(-3, 3), options={"xatol": 1e-10}).x))

    def _parts(self, point: Array) -> tuple[float, Array]:
        scale = self._scale(point)
        return self.source.loglike(point, scale=scale), self.source.score(point, scale=scale)

    def _hessian(self, point: Array) -> Array:
        return np.asarray(self.source.hessian(point, scale=self._scale(point), observed=False))
