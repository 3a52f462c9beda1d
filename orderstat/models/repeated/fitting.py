"""Repeated measures, or several outcomes, from rows of data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import ROUNDING, Array, as_divisor, norms
from ...errors import DataError
from ...estimation.checks.groups import with_groups
from ...estimation.regression.least_squares import LeastSquares
from ...frames.columns import Table, as_frame, as_names
from ...inference.fit import Fit, with_cautions
from ...inference.model import Description, Method, Model
from ...inference.observed import Observed
from .abilities import COMPLETE, INCOMPLETE
from .by_group import with_covariance_by_group
from .cautions import with_checks
from .complete import NO_VARIANCE, MultivariateRegression, between_design
from .incomplete import IncompleteFit
from .layout import Layout, RepeatedVocabulary
from .options import check_options
from .reading import Study, read_study
from .sampling import RepeatedSampler

_MOST_IN_TITLE = 6
"""The most outcome columns that a title names, to keep it short."""


@with_cautions
def fit_repeated(
    data: Table,
    *,
    outcome: str | Sequence[str],
    subject: str | None = None,
    within: str | Sequence[str] | Mapping[str, Sequence[Any]] | None = None,
    between: Sequence[str] = (),
    continuous: Sequence[str] = (),
    covariance: str = "unstructured",
    missing: str = "drop",
    replicates: str | None = None,
) -> Fit:
    """Estimate the means of people who were measured several times, or on several outcomes.

    Hypotheses name a mean by its labels: `post`, `post[treated]`, or `Fitted[time=post, group=treated]`. Factors that
    are not named are averaged with equal weights, and covariates are at their means unless they are given a value.

    Parameters
    ----------
    data : DataFrame
    outcome : str or list of str
        One column of long data, or the occasions' columns of wide data.
    subject : str, optional
        The column that identifies people. Long data need it.
    within : str, list or mapping, optional
        For long data, the columns of the within-subject factors. For wide data, the factor's name (`"time"` by
        default); or each factor's levels in the order of the columns, the last factor changing fastest.
    between, continuous : list of str
        Factors, which are fully crossed, and covariates, each with a slope for every occasion. Both describe people.
    covariance : {"unstructured", "compound-symmetry", "by-group"}
        The last gives each group an unstructured covariance of its own.
    missing : {"drop", "raise", "fiml"}
        Whether people who lack some occasions are dropped, refused, or kept by full-information likelihood.
    replicates : {"mean"}, optional
        For long data with several rows for a person and occasion, such as trials: analyse their mean.

    Returns
    -------
    Fit
        Call its `test`, `estimate`, `bounds` or `compare`; its `names` are what a hypothesis may mention.

    References
    ----------
    - Perlman (1969), *The Annals of Mathematical Statistics* 40: tests with an estimated covariance matrix.
    - Kenward and Roger (1997), *Biometrics* 53: the errors of the means where people are incomplete.
    - Kenward and Molenberghs (1998), *Statistical Science* 13(3): the observed information with missing values.

    Examples
    --------
    >>> import orderstat as ost
    >>> data = ost.RepeatedPopulation({"pre": 0, "post": 1, "later": 2}, correlation=0.6).draw(20, rng=1)
    >>> fit_repeated(data, outcome=["pre", "post", "later"]).test("pre < post < later").verdict
    'established'
    """
    options = {
        "outcome": outcome,
        "subject": subject,
        "within": within,
        "between": between,
        "continuous": continuous,
        "covariance": covariance,
        "missing": missing,
        "replicates": replicates,
    }
    check_options(options)
    study = read_study(as_frame(data), options)
    layout = study.layout
    design = between_design(layout, study.group, study.z)
    is_symmetric = covariance == "compound-symmetry"
    outcomes = as_names("outcome", outcome)
    title = _title(outcomes, layout)

    estimate = _incomplete_model if np.isnan(study.y).any() else _complete_model
    model = estimate(title, study, design, is_symmetric)
    model = model.described(
        outcome=str(outcomes[0]) if len(outcomes) == 1 else "",
        analysis=f"analysed r{title[1:]}",
        assumptions=[*_assumptions(study, covariance), *model.notes, *study.notes],
    )
    model = model.noting(*dict.fromkeys(model.gaps.reasons if model.gaps else ()))
    if covariance == "by-group":
        model = with_covariance_by_group(model, study, design)
    model = with_checks(model, study, design, covariance, partial(estimate, title, study, design, is_symmetric=False))
    return Fit(with_groups(model.described(observed=_observed(study)), study.groups))


def _title(outcomes: Sequence[Any], layout: Layout) -> str:
    """Return the fit's title, which names the outcomes, the between-subject factors and the covariates."""
    title = f"Repeated measures of {', '.join(map(str, outcomes[:_MOST_IN_TITLE]))}"
    if len(outcomes) > _MOST_IN_TITLE:
        title += ", ..."
    if predictors := [*layout.between, *layout.covariate_means]:
        title += f", by {', '.join(predictors)}"
    return title


def _observed(study: Study) -> Observed | None:
    """Return the observed means of each group at each occasion."""
    layout = study.layout
    factors = {**layout.between, **layout.within}
    n_occasions = study.y.shape[1]
    n_cells = len(layout.groups) * n_occasions
    cell_of_value = study.group[:, None] * n_occasions + np.arange(n_occasions)
    # The cells are tabulated as one unlabelled factor, and then given their level on each real one.
    observed = Observed.of({"cell": ([""] * n_cells, cell_of_value.ravel())}, study.y.ravel())
    if observed is None:
        return None
    levels = np.unravel_index(np.arange(n_cells), [len(labels) for labels in factors.values()])
    codes = dict(zip(factors, levels, strict=True))
    return replace(observed, labels=factors, codes=codes, repeated=list(layout.within))


def _complete_model(title: str, study: Study, design: LeastSquares, is_symmetric: bool) -> Model:
    """Return the model of people who have every occasion, from a multivariate regression."""
    regression = MultivariateRegression(design, study.y.shape[1], is_symmetric)
    coefficients, residual_factor = regression.fit(study.y[None])
    varies = norms(residual_factor[0]) > ROUNDING * as_divisor(norms(study.y.T))
    if not varies.any():
        raise DataError(NO_VARIANCE)
    residual_factor = residual_factor * varies[:, None]
    is_regular = regression.is_regular(residual_factor)
    cov_factor = regression.structured(residual_factor)[0] / np.sqrt(design.df)
    sampler = RepeatedSampler(regression, study.y, cov_factor, is_regular)
    methods = COMPLETE.methods(
        no_likelihood="the occasions' covariance is singular",
        n_parameters=design.bread.shape[1] * regression.occasions + regression.n_variances,
        balanced_root=partial(_balanced_root, design, study.group, cov_factor) if study.layout.between else None,
    )
    estimates = regression.estimates(coefficients, residual_factor, has_likelihood=is_regular)
    simulation = COMPLETE.simulation(sampler, sampler.permutations)
    return Model(
        RepeatedVocabulary(study.layout), estimates, Description(title, len(study.y)), methods, simulation, design.gaps
    )


def _incomplete_model(title: str, study: Study, design: LeastSquares, is_symmetric: bool) -> Model:
    """Return the model of people of whom some lack occasions, by full-information likelihood."""
    fitted = IncompleteFit.of(design, study.y, study.layout.occasions, is_symmetric=is_symmetric)
    kept = int((~fitted.seen).any(axis=1).sum())
    note = Method(
        f"{kept:,} incomplete people are kept by full-information likelihood, as missing at random. "
        "The errors rest on the observed information."
    )
    description = Description(title, len(study.y), [note])
    return Model(
        RepeatedVocabulary(study.layout),
        fitted.estimates,
        description,
        INCOMPLETE.methods(),
        INCOMPLETE.simulation(fitted),
        fitted.gaps(study.layout),
    )


def _balanced_root(design: LeastSquares, group: Array, cov_factor: Array) -> Array:
    """Return the covariance factor if all groups had the same size, for a Bayes factor's prior."""
    return np.kron(design.balanced_bread(group), cov_factor)


def _assumptions(study: Study, covariance: str) -> list[str]:
    """Return the report's sentences on the covariance structure, the groups' weights and the covariates' values."""
    is_symmetric = covariance == "compound-symmetry"
    structure = "one variance and one correlation (compound symmetry)" if is_symmetric else "an unstructured covariance"
    notes = [f"The {study.y.shape[1]} occasions have {structure}."]
    if study.layout.between:
        shared = "Each group has its own" if covariance == "by-group" else "All groups share that"
        notes.append(f"{shared} covariance, and means over the groups weight them equally.")
    if means := study.layout.covariate_means:
        values = ", ".join(f"{name} = {mean:.4g}" for name, mean in means.items())
        notes.append(f"Means are for people with {values}, unless another value is named.")
    return list(map(Method, notes))
