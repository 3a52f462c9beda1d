"""A fitted mixed model as a model for the core, with its variance components, notes and cautions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, as_divisor, correlation, gram
from ...errors import Caution, DataError
from ...inference.model import Description, Method, Model
from ...inference.sampling import NO_DRAWS
from ...language.vocabulary import Vocabulary
from ..abilities import Abilities
from ..checks.events import Dispersion
from ..checks.few_units import FEW_CLUSTERS
from ..simulation.normal import NormalSampler
from .design import RandomDesign, Term
from .normal import MixedFit

MIXED = Abilities(NO_DRAWS, "the variances of a mixed model are held fixed in its tests")
"""The abilities of a `mixed_model`."""
_SINGULAR = 1e-3
"""The diagonal entry of a scaled `L` below which a fit is called singular, since a search only approaches 0."""
_FEWEST_UNITS = 5
"""The fewest units from which a variance is estimated without a caution, by the usual rule of thumb."""
_NOTABLE_DISPERSION = 1.15
"""The dispersion beyond which a generalized mixed model may get a caution, as a rule of thumb."""
_DISPERSION_LEVEL = 0.02
"""The p-value below which a notable dispersion gets its caution; a higher one would warn on more clean data."""


class RandomEffects(NamedTuple):
    """One random term, as the user wrote it."""

    unit: str
    codes: Array
    columns: Array
    names: Sequence[str]
    is_correlated: bool

    @property
    def n_units(self) -> int:
        return int(self.codes.max()) + 1

    def scaling(self) -> Array:
        """Return the matrix that takes the term's columns to ones with a mean square of 1.

        Correlated ones are made orthogonal too, which is the same model.
        """
        sizes = as_divisor(np.sqrt((self.columns**2).mean(axis=0)))
        triangle = np.linalg.qr(self.columns / sizes, mode="r") / np.sqrt(len(self.columns))
        is_collinear = np.abs(np.diag(triangle)).min() < 1e-7
        if is_collinear:
            raise DataError(f"The random terms of {self.unit} are linear functions of each other. Remove one.")
        return np.asarray(np.linalg.inv(triangle) if self.is_correlated else np.eye(len(sizes))) / sizes[:, None]


def random_design(effects: Sequence[RandomEffects], scalings: Sequence[Array]) -> RandomDesign:
    """Return the random design of these terms, with each term's columns multiplied by its scaling."""
    pairs = zip(effects, scalings, strict=True)
    return RandomDesign([Term.of(term.codes, term.columns @ scaling, term.is_correlated) for term, scaling in pairs])


def mixed_model(
    vocabulary: Vocabulary, fit: MixedFit, effects: Sequence[RandomEffects], scalings: Sequence[Array]
) -> Model:
    """Return a mixed fit as a model, with its variance components in the user's units.

    `scalings` take each term's columns to those that were fitted.
    """
    is_zero = np.abs(fit.components) < 1e-8  # a search only approaches 0
    factors = fit.precision.design.factors(np.where(is_zero, 0, fit.components))
    components: list[dict[str, Any]] = []
    for term, scaling, factor in zip(effects, scalings, factors, strict=True):
        correlations, sds = correlation(fit.variance * gram(scaling @ factor))
        for row, name in enumerate(term.names):
            numbers = {"sd": float(sds[row]), "correlations": correlations[row, :row].tolist()}
            components.append({"unit": term.unit, "count": term.n_units, "term": name, **numbers})
    notes: list[str] = [Method("Degrees of freedom are Satterthwaite's.")]
    if any(np.abs(np.diag(factor)).min() < _SINGULAR for factor in factors):
        notes.append("A variance is estimated as 0, or a correlation as 1 or -1 (a singular fit). That is no error.")
    cautions = []
    if (fewest := min(term.n_units for term in effects)) < _FEWEST_UNITS:
        text = f"A variance from {fewest} units is hardly known, and tests that depend on it are unreliable."
        cautions.append(Caution("few units", f"{text} If the units are of interest, make them a fixed term."))
    return Model(
        vocabulary,
        fit.estimates,
        Description("", len(fit.residuals), notes, clusters=fewest, components=components),
        MIXED.methods(pools_by_precision=False),
        MIXED.simulation(NormalSampler(fit.estimates)),
        cautions=cautions,
    )


def as_linear(model: Model, fit: MixedFit, *, by_reml: bool) -> Model:
    """Return the model with what a linear mixed model also reports: its residual variance and its estimator."""
    description = model.description
    residual = {"unit": "residual", "count": description.nobs, "term": "", "sd": fit.variance**0.5, "correlations": []}
    note = Method(f"Variances are by {'REML' if by_reml else 'maximum likelihood'}.")
    model = model.described(
        components=[*description.components, residual], assumptions=[note, *description.assumptions]
    )
    if by_reml or (description.clusters or 0) >= FEW_CLUSTERS:
        return model
    text = f"With {description.clusters} units, maximum likelihood underestimates their variance. For tests, use REML."
    return model.noting(cautions=[Caution("few units", text)])


def as_generalized(
    model: Model, fit: MixedFit, fixed_variance: str | None, method: str = "Laplace's approximation"
) -> Model:
    """Return the model with a generalized mixed model's notes, and any caution about overdispersion.

    `fixed_variance` names a family whose rows can vary too much.
    """
    notes = [
        Method(f"The likelihood is by {method}, and estimates are for a typical unit."),
        "Their errors allow for the bias of the variances, and so are larger than lme4's where the units are few.",
    ]
    model = model.described(assumptions=[*notes, *model.description.assumptions])
    if fixed_variance is None:
        return model
    df = fit.residual_df
    dispersion = Dispersion(float(fit.residuals @ fit.residuals / df), df, f"{fixed_variance} mixed")
    if not (dispersion.ratio > _NOTABLE_DISPERSION and dispersion.pvalue < _DISPERSION_LEVEL):
        return model
    text = (
        f"{dispersion}, so its p-values are too small. Add a column that numbers the rows, and the "
        "term (1 | row) for it."
    )
    return model.noting(cautions=[Caution("overdispersion", text)])
