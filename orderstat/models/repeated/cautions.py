"""The checks of the data, as they apply to people who were measured several times."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from ..._arrays import Array, as_divisor
from ..._options import listing
from ...errors import Caution
from ...estimation.checks.cells import Cells
from ...estimation.checks.residuals import ResidualShape, skewness_of, some_rows
from ...estimation.checks.unequal_variances import unequal_spread
from ...estimation.regression.least_squares import LeastSquares
from ...inference import tuning
from ...inference.model import Model, SecondOpinion
from .by_group import with_covariance_by_group
from .reading import Study

_LEAST_IMBALANCE = 1.3
"""The ratio of group sizes from which the smallest group's spread is checked. A lower one gives more needless hints."""
_NEGLIGIBLE_DROPOUT = 0.05
"""The share of people that may be dropped without a caution. It weighs a small bias against a warning on most fits."""
_FEWEST_CHECKED_DF = 3
"""The fewest residual degrees of freedom of the complete people at which residuals are checked: a rule of thumb."""


def with_checks(
    model: Model, study: Study, design: LeastSquares, covariance: str, unstructured: Callable[[], Model]
) -> Model:
    """Return the model with its cautions and its second opinion. Both are judged on the complete people."""
    rows = np.flatnonzero(~np.isnan(study.y).any(axis=1))
    rows = rows[some_rows(study.group[rows], np.bincount(study.group[rows]))]
    cautions = _dropout_cautions(study)
    if covariance == "compound-symmetry":
        cautions += _constant_occasion_cautions(study)
    if len(rows) < design.rank + _FEWEST_CHECKED_DF:
        return model.noting(cautions=cautions)
    group = study.group[rows]
    checked_design = design if len(rows) == len(study.y) else LeastSquares.of(design.basis[rows])
    residuals = checked_design.fit(study.y[rows])[1]
    shape = _shape(residuals, group)
    if shape.skewness:
        shape = replace(shape, cells=_cells(study))
    opinion = shape.second_opinion(None, "")
    if covariance == "compound-symmetry" and _symmetry_pvalue(residuals) < tuning.HINT:
        opinion = replace(opinion, weaker=unstructured, option="covariance='unstructured'")
        opinion = opinion.doubting("The occasions' variances or correlations differ")
    if study.layout.between and covariance != "by-group":
        by_group = partial(with_covariance_by_group, model, study, design)
        opinion, spread_cautions = _check_group_spread(study, group, residuals, opinion, by_group)
        cautions += spread_cautions
    return replace(model, second_opinion=opinion).noting(cautions=cautions)


def _check_group_spread(
    study: Study, group: Array, residuals: Array, opinion: SecondOpinion, by_group: Callable[[], Model]
) -> tuple[SecondOpinion, list[Caution]]:
    """Return the opinion with a doubt if the groups' covariances seem to differ, and a caution if they clearly do.

    The groups are compared in the spread of people's average, and of their change from the first to the last occasion.
    The weaker model `by_group` is offered only if everyone is complete.
    """
    is_complete = not np.isnan(study.y).any()
    if is_complete:
        fix = "Use covariance='by-group'."
    else:
        fix = "Confirm with the complete people, and covariance='by-group'."
    scores = {"average": residuals.mean(axis=1), "change": residuals[:, -1] - residuals[:, 0]}
    shapes = {name: ResidualShape.of(score, group) for name, score in scores.items()}
    most_unequal = min(shapes, key=lambda name: shapes[name].spread_pvalue)
    shape = shapes[most_unequal]
    who = f"In people's {most_unequal}, the groups"
    cautions = unequal_spread(study.layout.groups, group, scores[most_unequal], who, fix, shape)
    if shape.spread_pvalue < tuning.FURTHER_HINT or _smallest_varies_more(residuals, group):
        opinion = opinion.doubting(
            "The groups' covariances seem to differ",
            _margin(group, is_complete),
            is_faint=shape.spread_pvalue > tuning.CLEAR_HINT,
        )
        if is_complete:
            opinion = replace(opinion, weaker=by_group, option="covariance='by-group'")
    return opinion, cautions


def _smallest_varies_more(residuals: Array, group: Array) -> bool:
    """Return whether one-sided F tests hint that the smallest group varies more, in its change or at an occasion.

    That is the direction in which pooling misleads.
    """
    sizes = np.bincount(group)
    is_smallest = group == np.where(sizes > 1, sizes, len(group) + 1).argmin()
    squares = np.column_stack([residuals[:, -1] - residuals[:, 0], residuals]) ** 2
    smallest_df = is_smallest.sum() - 1
    others_df = (~is_smallest).sum() - np.count_nonzero(sizes) + 1
    if min(smallest_df, others_df) < 1 or sizes.max() < _LEAST_IMBALANCE * is_smallest.sum():
        return False
    ratios = squares[is_smallest].sum(axis=0) / smallest_df / as_divisor(squares[~is_smallest].sum(axis=0) / others_df)
    pvalues = special.fdtrc(smallest_df, others_df, ratios)
    return bool(pvalues[0] < tuning.SMALLEST_GROUP_HINT or pvalues[1:].min() < tuning.HINT / residuals.shape[1])


def _margin(group: Array, has_weaker: bool) -> float:
    """Return how far beyond its critical z a claim must lie where the groups' covariances seem to differ.

    That is 0 with a weaker model. Without one it grows with the groups' imbalance, as the pooled test's error does.
    """
    if has_weaker:
        return 0.0
    sizes = np.bincount(group)
    intercept, slope = tuning.IMBALANCE_MARGIN
    imbalance = sizes.max() / sizes[sizes > 0].min()
    return float(min(intercept + slope * np.log(imbalance), 1))


def _shape(residuals: Array, group: Array) -> ResidualShape:
    """Return the shape of the residuals, or of their distances from each person's average if those are more skewed."""
    cell = (group[:, None] * residuals.shape[1] + np.arange(residuals.shape[1])).ravel()
    values = residuals.ravel()
    within = (residuals - residuals.mean(axis=1, keepdims=True)).ravel()
    skewness = abs(skewness_of(values, cell, tuning.REPEATED_SKEW_Z))
    within_skewness = abs(skewness_of(within, cell, tuning.REPEATED_SKEW_Z))
    if within_skewness > skewness:
        # Occasions that are skewed in different ways make their differences skewed, and no simulation mends that.
        return replace(ResidualShape.of(within, cell, skew_z=tuning.REPEATED_SKEW_Z), spread_pvalue=0, spread="changes")
    # The model lets the spread differ between occasions, so that matters only together with skew.
    return ResidualShape.of(values, cell, skew_z=tuning.REPEATED_SKEW_Z) if skewness else ResidualShape()


def _cells(study: Study) -> Cells:
    """Return the cells of groups by occasions, with their weights in a claim.

    People are the independent units, so the occasions of a group share its weight.
    """
    layout = study.layout
    count = len(layout.occasions)
    names = [", ".join(filter(None, (occasion, group))) for group in layout.groups for occasion in layout.occasions]
    sizes = np.bincount(study.group, minlength=len(layout.groups))
    groups = Cells.of_means(layout.groups, sizes, np.arange(len(names)).reshape(-1, count))
    return Cells(names, sizes.repeat(count), partial(_by_occasion, groups, count))


def _by_occasion(groups: Cells, count: int, jacobian: Array) -> Array:
    """Return each group's weight in the rows of `jacobian`, divided equally among its `count` occasions."""
    return groups.weights(jacobian).repeat(count, axis=1) / count


def _symmetry_pvalue(residuals: Array) -> float:
    """Return the p-value of the likelihood-ratio test of compound symmetry against an unstructured covariance."""
    people, count = residuals.shape
    cov = residuals.T @ residuals
    average_squares = cov.sum() / count
    contrast_squares = (np.trace(cov) - average_squares) / (count - 1)
    if people <= count + 2 or min(average_squares, contrast_squares) <= 0:
        return 1.0
    log_ratio = np.log(average_squares) + (count - 1) * np.log(contrast_squares) - np.linalg.slogdet(cov)[1]
    return float(special.chdtrc(count * (count + 1) / 2 - 2, (people - count) * log_ratio))


def _dropout_cautions(study: Study) -> list[Caution]:
    """Return a caution if more than a few people were dropped for lacking some occasions.

    Those who stay are a fair sample only if leaving has nothing to do with the outcome.
    """
    total = len(study.y) + study.dropped
    if study.dropped <= max(2, _NEGLIGIBLE_DROPOUT * total):
        return []
    text = (
        f"{study.dropped:,} of {total:,} people were dropped because they lack some occasions. That biases the means "
        "if leaving depends on earlier values. Use missing='fiml', which keeps them."
    )
    return [Caution("dropped people", text)]


def _constant_occasion_cautions(study: Study) -> list[Caution]:
    """Return a caution if the outcome is constant at some occasion, which compound symmetry cannot describe."""
    is_constant = np.nanmax(study.y, axis=0) == np.nanmin(study.y, axis=0)
    names = listing(np.array(study.layout.occasions)[is_constant])
    text = f"The outcome is constant at {names}, so the occasions cannot share one variance. Leave covariance out."
    return [Caution("constant occasion", text)] if names else []
