"""Linear regression from a formula."""

from dataclasses import replace

import numpy as np

from .._arrays import Array, positive
from .._options import choice, listing
from ..errors import DataError
from ..inference.fit import Fit
from ..inference.model import Model
from ..language.vocabulary import Vocabulary
from . import sandwich
from .columns import Table, as_frame
from .effects.design import INTERACTIONS, Design, Feature
from .effects.moments import Sample
from .effects.settings import Settings
from .estimates import normal_model
from .fit_effects import estimator_for
from .formulas.design import DesignMatrix, design_matrix
from .formulas.evaluation import evaluate, formula_columns
from .formulas.formula import Formula, parse_formula
from .formulas.values import Column
from .latent.assembly import latent_model
from .latent.structure import Measurement
from .least_squares import linear_model
from .level_labels import LevelVocabulary
from .selection import MISSING, select_rows


def fit_linear(
    formula: str,
    data: Table,
    *,
    estimator: str | None = None,
    variance: str | None = None,
    cluster: str | None = None,
    sample_weights: str | None = None,
    missing: str = "drop",
) -> Fit:
    """Fit a linear regression.

    Coefficients have formulaic's names, and the levels of a factor can be compared by their bare labels.
    In a rank-deficient design the estimable combinations can be tested; the others are named in an error.

    Parameters
    ----------
    formula : str
        Such as `"y ~ 0 + group + age"`. The outcome and the inside of `I(...)` are arithmetic. The manual's
        page on formulas lists the functions.
    data : DataFrame
    estimator : {"ols", "ml"}, optional
    variance : {"pooled", "HC0", "HC1", "HC2", "HC3"}, optional
        `"pooled"` by default, `"HC1"` with clusters or weights. Weights with an explicit `"pooled"` are
        precision weights, as in classical weighted least squares.
    cluster, sample_weights : str, optional
        Columns.
    missing : {"drop", "raise", "fiml"}

    Examples
    --------
    >>> import orderstat as ost
    >>> fit = fit_linear("Salary ~ Degree + Gender", ost.datasets.salary())
    >>> fit.test("Male > Female").verdict
    'established'
    """
    choice("missing", missing, MISSING)
    variance = sandwich.resolve_variance(variance, ("pooled",), cluster, sample_weights)
    estimator = estimator_for(estimator, "gaussian", variance, missing == "fiml", sample_weights is not None)
    frame = as_frame(data)
    parsed = parse_formula(formula, frame.columns)
    columns = formula_columns(parsed, frame)
    rows = select_rows(frame, _absent(parsed, columns, missing), missing, cluster, sample_weights)
    weights, clusters = rows.weights, rows.clusters
    evaluated = evaluate(parsed, columns, rows.keep)
    design, y = design_matrix(evaluated), evaluated.y
    title, vocabulary = f"Linear regression: {formula}", LevelVocabulary(design.names, design.levels)
    if missing == "fiml":
        model = _incomplete(title, vocabulary, design, y, parsed, variance, weights, clusters)
    else:
        scale = np.ones(len(y)) if weights is None else np.sqrt(weights)
        model = linear_model(
            title,
            vocabulary,
            design.x * scale[:, None],
            y * scale,
            estimator=estimator,
            variance=variance,
            cluster=clusters,
            constant=float(np.log(scale).sum()),
            groups=single_factor(design.x, design.names, list(design.levels)),
        )
    notes = [
        rows.note,
        *evaluated.cautions,
        *sandwich.describe(variance, clusters, cluster, sample_weights),
        *(model.gaps.reasons if model.gaps else ()),
    ]
    return Fit(replace(model, assumptions=[*model.assumptions, *dict.fromkeys(notes)]))


def _absent(formula: Formula, columns: dict[str, Column], missing: str) -> dict[str, Array]:
    """For each column, the rows that are unusable because they lack it."""
    absent = {name: column.missing for name, column in columns.items()}
    if missing != "fiml":
        return absent
    # Only measurements can be modelled as normal.
    factors = {
        name for name in columns if not columns[name].is_measurement and name not in formula.outcome.tree.columns
    }
    required = {name: absent[name] for name in columns if name in factors | formula.factor_columns}
    return {**required, "all variables": np.logical_and.reduce(list(absent.values()))}


def single_factor(x: Array, names: list[str], factors: list[str]) -> Array | None:
    """The group of each row, where the design has just one categorical factor."""
    own = [
        i
        for i, name in enumerate(names)
        if len(factors) == 1 and name.startswith(f"{factors[0]}[") and name.endswith("]")
    ]
    return np.unique(x[:, own], axis=0, return_inverse=True)[1].ravel() if own else None


def _incomplete(
    title: str,
    vocabulary: Vocabulary,
    design: DesignMatrix,
    y: Array,
    formula: Formula,
    variance: str,
    weights: Array | None,
    clusters: Array | None,
) -> Model:
    """Full-information likelihood, as an effects model with a single cell."""
    x, gaps = design.x, np.asarray(np.isnan(design.x).any(axis=0))
    columns = {variable.name for variable in formula.variables if variable.tree.kind == "column"}
    if derived := [name for name, gap in zip(design.names, gaps, strict=True) if gap and name not in columns]:
        raise DataError(
            f"missing='fiml' cannot model {listing(derived)}: products and functions of incomplete variables are "
            "not normal. Compute a transformation as a column first, or use missing='drop'."
        )
    ones = np.zeros(x.shape[1])  # the combination of columns that is 1 in every row
    unit = positive(np.abs(x[:, ~gaps]).max(axis=0, initial=0))
    ones[~gaps] = np.linalg.lstsq(x[:, ~gaps] / unit, np.ones(len(x)), rcond=None)[0] / unit
    if not np.allclose(np.nan_to_num(x) @ ones, 1):
        raise DataError("missing='fiml' needs an intercept, or a factor with all its levels. Add one.")
    others = np.delete(np.arange(x.shape[1]), np.argmax(np.abs(ones[~gaps] * unit) @ np.eye(x.shape[1])[~gaps]))
    centre = np.nanmean(x[:, others], axis=0)
    features = [Feature.parse(design.names[index], design.names) for index in others]
    cell = Design(
        "the outcome", "data", ["all"], [], [()], features, centre, np.array([len(x)]), frozenset(INTERACTIONS)
    )
    sample = Sample(np.zeros(len(x), dtype=int), (x[:, others] - centre).T, y, weights, clusters)
    joint = latent_model(cell, Settings("ml", variance, "fixed", "fixed"), Measurement({}), sample, {}, fiml=True)[0]
    back = np.column_stack([ones, np.eye(x.shape[1])[:, others] - np.outer(ones, centre)])
    model = normal_model(title, vocabulary, back @ joint.theta[cell.beta], back @ joint.root[cell.beta], None, len(x))
    notes = [line for line in joint.assumptions if "incomplete rows" in line]
    return replace(
        model, assumptions=notes, no_likelihood="fit_linear keeps only the estimates of an incomplete-data fit"
    )
