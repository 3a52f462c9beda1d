"""One fit from those to several imputed data sets."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array, as_divisor, norms
from ..._options import listing
from ...errors import Applies, Caution, DataError, warn
from ...estimation.abilities import POOLED
from ...inference import tuning
from ...inference.estimates import Estimates
from ...inference.fit import Fit, with_cautions
from ...inference.model import Description, Gaps, Method, Model, SecondOpinion
from ...language.expressions import Expression
from ..adapters import from_statsmodels
from .names import Derived, PooledVocabulary
from .rubin import Imputation, pooled_estimates

MOST_IMPUTATIONS = 1000
_ENOUGH_IMPUTATIONS = 10
"""The number of imputations from which they are never doubted as too few: a rule of thumb."""
_MUCH_MISSING = 0.2
"""The share of missing information from which fewer imputations than that are doubted: a rule of thumb."""


@with_cautions
def pool(fits: Iterable[Any]) -> Fit:
    """Pool the fits of one model to multiply imputed data, by Rubin's rules.

    Every name is pooled as the quantity that it is in each fit, with Barnard and Rubin's degrees of freedom. Tests of
    several rows allow for the error in the covariance between the imputations.

    Parameters
    ----------
    fits : list
        Of orderstat's fits or of statsmodels' results; or the result of statsmodels' `MICE.fit`.

    Returns
    -------
    Fit
        Call its `test`, `estimate`, `bounds` or `compare`; its `names` are what a hypothesis may mention.

    References
    ----------
    - Barnard and Rubin (1999), *Biometrika* 86, for the degrees of freedom.
    - Perlman (1969), *The Annals of Mathematical Statistics* 40, for tests with an estimated covariance matrix.

    Examples
    --------
    >>> import orderstat as ost
    >>> fits = [ost.from_estimates({"b": estimate}, [[0.04]]) for estimate in (0.9, 1.0, 1.1)]
    >>> pool(fits).estimate("b")[["estimate", "se"]].round(3).to_dict("records")
    [{'estimate': 1.0, 'se': 0.231}]
    """
    models = [fit._model for fit in _as_fits(fits)]
    _require_one_model(models)
    sizes = sorted({model.description.nobs or 0 for model in models})
    if len(sizes) > 1:
        warn(
            "imputations",
            f"These fits have from {sizes[0]:,} to {sizes[-1]:,} observations. Check that each data set is complete.",
        )
    titles = list(dict.fromkeys(model.description.title for model in models))
    if len(titles) > 1:
        warn(
            "imputations",
            f"These may be different models: {titles[0]!r} and {titles[1]!r}. Fit the same one to each imputation.",
        )
    if all(np.array_equal(model.theta, models[0].theta) for model in models):
        warn(
            "imputations",
            "All these fits have the same estimates. Check that each was fitted to a different imputation.",
        )
    return Fit(replace(_pooled(models, ()), extension=partial(_pooled_again, models)))


def _as_fits(fits: Any) -> list[Fit]:
    """Return one `Fit` for each imputation, from any of the forms that `pool` takes."""
    if type(fits).__name__ == "MICEResults":
        fits = fits.model.results_list
    if not isinstance(fits, Iterable) or isinstance(fits, str):
        raise DataError(f"pool takes a list of fits, one for each imputation, not a {type(fits).__name__}.")
    listed = list(fits.values() if isinstance(fits, Mapping) else fits)
    if not 2 <= len(listed) <= MOST_IMPUTATIONS:
        raise DataError(f"pool needs the fits to 2 to {MOST_IMPUTATIONS:,} imputations, and got {len(listed):,}.")
    if not_fits := [fit for fit in listed if not isinstance(fit, Fit) and not hasattr(fit, "cov_params")]:
        raise DataError(
            f"pool takes fits, not a {type(not_fits[0]).__name__}. Fit the model to each imputed data set first."
        )
    return [fit if isinstance(fit, Fit) else from_statsmodels(fit) for fit in listed]


def _require_one_model(models: Sequence[Model]) -> None:
    """Refuse fits that are pooled already, have infinite estimates, or differ in their names or their outcome."""
    first = models[0].vocabulary
    outcome = models[0].description.outcome
    for number, model in enumerate(models, 1):
        vocabulary = model.vocabulary
        if isinstance(vocabulary, PooledVocabulary):
            raise DataError(f"Fit {number} is pooled already. Pool the fits to all imputations at once.")
        if model.estimates.likelihood.at_infinity is not None:
            raise DataError(f"Fit {number} has infinite estimates, which cannot be averaged. Simplify the model.")
        ours, theirs = (set(side.names) | set(side.parameters) | set(side.aliases) for side in (first, vocabulary))
        if categories := sorted(name for name in ours ^ theirs if name.startswith("Slope[") and " is " in name):
            raise DataError(
                f"Only one of fits 1 and {number} has {listing(categories, 4)}, as when a category in adjust has "
                "events in only some imputations. Merge that category with another."
            )
        if ours != theirs:
            raise DataError(
                f"Fits 1 and {number} have different names: only one has {listing(sorted(ours ^ theirs), 4)}. Fit the "
                "same model, with the same levels, to every imputation."
            )
        if model.description.outcome != outcome:
            raise DataError(
                f"Fit 1 is of {outcome!r}, but fit {number} of {model.description.outcome!r}. "
                "Fit the same model to each."
            )
        if vocabulary.parameters != first.parameters or type(vocabulary) is not type(first):
            raise DataError(f"Fits 1 and {number} have their names in different orders. Fit the same model to each.")


def _pooled_again(models: Sequence[Model], pooled: Model, texts: Sequence[str]) -> Model:
    """Return the models pooled anew, each extended to the names in these texts."""
    return _pooled([model.covering(*texts) for model in models], texts)


def _pooled(models: Sequence[Model], texts: Sequence[str]) -> Model:
    """Return the model that Rubin's rules give, with a further parameter for each derived name that needs one."""
    first = models[0]
    derived = Derived(models, texts)
    kept, weights = derived.independent()
    identity = np.eye(len(first.theta))
    imputations = [
        Imputation(
            np.append(model.theta, values[kept]), np.vstack([identity, jacobian[kept]]), _with_complete_data_df(model)
        )
        for model, (values, jacobian) in zip(models, derived.evaluated, strict=True)
    ]
    estimates, sampler = pooled_estimates(imputations)

    expressions = _derived_expressions(derived, kept, weights, len(first.theta))
    extra = [derived.names[index] for index in kept]
    methods = POOLED.methods(
        default_statistic="profile" if first.vocabulary.links else None,
        why_default="Estimates are pooled and compared on the scale on which they are nearest to normal.",
    )
    return Model(
        PooledVocabulary([model.vocabulary for model in models], extra, expressions),
        estimates,
        _description(models),
        methods,
        POOLED.simulation(sampler),
        _gaps(models, imputations),
        _cautions(models),
        _second_opinion(models, texts, estimates),
    )


def _derived_expressions(derived: Derived, kept: list[int], weights: Array, n_parameters: int) -> dict[str, Expression]:
    """Return each derived name as a constant plus its `weights` on the `kept` ones, which follow the parameters."""
    means = np.mean([values for values, _ in derived.evaluated], axis=0)
    constants = means - weights @ means[kept]
    is_rounding = np.abs(constants) <= 1e-8 * (np.abs(weights) @ np.abs(means[kept]))
    constants[is_rounding] = 0
    return {
        name: Expression(np.append(np.zeros(n_parameters), row), float(constant))
        for name, row, constant in zip(derived.names, weights, constants, strict=True)
    }


def _description(models: Sequence[Model]) -> Description:
    """Return the pooled fit's description, with the imputations' average size and the notes that all of them share."""
    first = models[0]
    original = first.description
    return replace(
        original,
        title=f"{original.title}; pooled over {len(models)} imputations",
        observed=None,
        nobs=None if original.nobs is None else round(np.mean([model.description.nobs or 0 for model in models])),
        assumptions=[
            Method(f"{len(models)} fits are pooled by Rubin's rules, with Barnard and Rubin's degrees of freedom."),
            *(note for note in first.notes if all(note in model.notes for model in models)),
        ],
    )


def _cautions(models: Sequence[Model]) -> list[Caution]:
    """Return the imputations' first caution about the normal approximation, and one if any cautions against Wald's."""
    cautions = [caution for model in models for caution in model.cautions_that(Applies.TO_NORMAL)][:1]
    if any(model.cautions_that(Applies.TO_WALD) for model in models):
        cautions.append(Caution("few events", _FEW_EVENTS, Applies.TO_WALD))
    return cautions


def _second_opinion(models: Sequence[Model], texts: Sequence[str], estimates: Estimates) -> SecondOpinion:
    """Return the second opinion of the median imputation, with a further doubt if the imputations are few.

    With few imputations and much missing information, the tests allow too little for the error in the variance between
    the imputations.
    """
    opinions = [model.second_opinion for model in models]
    by_severity = sorted(opinions, key=lambda single: (bool(single.doubt), single.margin))
    opinion = replace(by_severity[len(models) // 2], errors=())
    weaker = [single.weaker for single in opinions if single.weaker is not None]
    opinion = replace(opinion, weaker=partial(_pooled_weaker, weaker, texts) if len(weaker) == len(models) else None)
    root = estimates.root[0]
    missing_share = ((norms(root[:, -len(models) :]) / as_divisor(norms(root))) ** 2).max()
    if len(models) >= _ENOUGH_IMPUTATIONS or missing_share < _MUCH_MISSING:
        return opinion
    doubt = (
        f"There are only {len(models)} imputations, with up to {missing_share:.0%} of the information missing "
        "(20 would do)"
    )
    if not opinion.doubt:
        opinion = SecondOpinion()
    return opinion.doubting(doubt, tuning.FEW_IMPUTATIONS_MARGIN / (len(models) - 1))


def _pooled_weaker(weaker: Sequence[Callable[[], Model]], texts: Sequence[str]) -> Model:
    """Return the pooled model of the imputations' second opinions."""
    return _pooled([refit() for refit in weaker], texts)


def _with_complete_data_df(model: Model) -> Estimates:
    """Return the estimates with complete-data degrees of freedom: `nobs - parameters` if they have none, as in mice.

    On Fisher's scale and the arcsine scale the variance is known, so none are spent on it.
    """
    estimates = model.estimates
    residual = (model.description.nobs or 0) - (model.methods.n_parameters or len(model.vocabulary.shown))
    if np.isfinite(estimates.df.nominal) or estimates.df.depends_on_rows or model.vocabulary.links or residual < 1:
        return estimates
    return replace(estimates, df=replace(estimates.df, nominal=float(residual)))


_FEW_EVENTS = (
    "Pooled tests take the estimates to be normal, and with so few events they can reject too often. Halve alpha."
)


def _gaps(models: Sequence[Model], imputations: Sequence[Imputation]) -> Gaps | None:
    """Return the directions of the pooled parameters that any imputation leaves open, or `None` if there are none."""
    directions = []
    reasons: list[str] = []
    for number, (model, imputation) in enumerate(zip(models, imputations, strict=True), 1):
        if model.gaps is not None:
            carried = imputation.jacobian @ model.gaps.directions
            rounding = 1e-9 * np.abs(imputation.jacobian) @ np.abs(model.gaps.directions)
            directions.append(carried * (np.abs(carried) > rounding))
            reasons += [f"Imputation {number}: {reason}" for reason in model.gaps.reasons]
    return Gaps(np.hstack(directions), reasons) if directions else None
