"""Correlations from rows of data."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array, block_diagonal, square_root
from ..._options import MOST_PARAMETERS, listing
from ...errors import Caution, DataError
from ...estimation.abilities import Abilities
from ...estimation.checks.groups import Sizes, group_sizes, with_groups
from ...estimation.covariance.degrees import Block, SeparateWisharts
from ...estimation.family import Kind, Option, check_choices
from ...estimation.simulation.normal import ONLY_ESTIMATES, BlockSampler, normal_model
from ...frames.columns import Factor, Table, as_frame, as_names, factor, label, numbers, require_distinct_roles
from ...frames.formulas.calculating.values import Column
from ...frames.selection import after_exclusions, complete_rows
from ...inference.estimates import Estimates
from ...inference.fit import Fit, with_cautions
from ...inference.model import Method, Model, SecondOpinion
from ...inference.observed import Observed
from ...inference.sampling import WISHART_DRAWS
from .covariance import Group
from .names import CorrelationVocabulary

OPTIONS = (
    Option("columns", Kind.COLUMNS, "A column to correlate."),
    Option("by", Kind.COLUMN_OR_COLUMNS, "The column of groups, for correlations or counts."),
    Option("controls", Kind.COLUMNS, "A column to partial out of the correlations."),
    Option("variance", Kind.TEXT, "For correlations, normal (default) or robust.", ("normal", "robust")),
    Option("missing", Kind.TEXT, "", ("drop", "raise")),
    Option("method", Kind.TEXT, "pearson (default) or spearman.", ("pearson", "spearman"), flag="correlation"),
)
_NORMAL_THEORY = replace(
    ONLY_ESTIMATES, no_likelihood="correlations are compared by their estimates alone", has_df=False
)
_JACKKNIFE = replace(_NORMAL_THEORY, sampling=WISHART_DRAWS, has_df=True)
_LEAST_EXCESS_VARIANCE = 1.3
"""The smallest ratio of a correlation's variance to that in normal data which gets a caution: a rule of thumb."""


def abilities(options: Mapping[str, Any]) -> Abilities:
    """Check the options of a fit of correlations, and return what it will be able to do."""
    check_choices(OPTIONS, options)
    roles = {role: as_names(role, options.get(role)) for role in ("columns", "by", "controls")}
    require_distinct_roles(roles)
    if len(roles["columns"]) < 2:
        raise DataError("columns must list at least two columns, as in ['x', 'y'].")
    return _JACKKNIFE if options.get("variance") == "robust" else _NORMAL_THEORY


@with_cautions
def fit_correlations(
    data: Table,
    columns: Sequence[str],
    *,
    by: str | Sequence[str] | None = None,
    controls: Sequence[str] = (),
    variance: str = "normal",
    missing: str = "drop",
    method: str = "pearson",
) -> Fit:
    """Estimate correlations, named `r[a, b]`, or with groups `r[a, b, group=x]`.

    They are reported as correlations, and compared on Fisher's scale.

    Parameters
    ----------
    data : DataFrame
    columns : list of str
    by : str or list of str, optional
        The columns whose combinations are independent groups.
    controls : list of str
        Covariates or factors to partial out, within each group.
    variance : {"normal", "robust"}
        Normal theory, or the jackknife, which allows for other distributions.
    missing : {"drop", "raise"}
        A row that lacks any of the columns is dropped for all pairs.
    method : {"pearson", "spearman"}
        Spearman's ranks the columns and the controls within each group.

    Returns
    -------
    Fit
        Call its `test`, `estimate`, `bounds` or `compare`; its `names` are what a hypothesis may mention.

    References
    ----------
    - Steiger (1980), *Psychological Bulletin* 87, for the covariance of correlations.
    - Zou and Donner (2008), *Statistics in Medicine* 27, for the intervals of their differences.

    Examples
    --------
    >>> import orderstat as ost
    >>> fit = fit_correlations(ost.datasets.therapy(), ["pre", "post"], by="gender")
    >>> fit.test("r[pre, post, male] > r[pre, post, female]").verdict
    'inconclusive'
    """
    abilities(
        {"columns": columns, "by": by, "controls": controls, "variance": variance, "missing": missing, "method": method}
    )
    names = [label(name) for name in columns]
    controls = as_names("controls", controls)
    by = as_names("by", by)
    groups, note, by_label = _read_groups(as_frame(data), list(columns), by, controls, missing, method)
    noun = "rank correlation" if method == "spearman" else "correlation"
    if controls:
        noun = f"partial {noun}"
    vocabulary = CorrelationVocabulary(names, list(map(label, by)), list(groups), noun)
    title = _title(names, controls, method)

    samples = list(groups.values())
    is_robust = variance == "robust"
    root = block_diagonal(square_root(np.array([group.normal_cov() for group in samples])))
    theta = np.arctanh(np.concatenate([group.r for group in samples]))
    sizes = np.array([len(group.residuals) for group in samples])
    how = "the jackknife" if is_robust else "normal theory"
    assumptions = [Method(f"Fisher's z of each correlation is taken to be normal, with errors from {how}."), note]
    methods = _NORMAL_THEORY.methods(
        default_statistic="profile",
        why_default="Distances are measured on Fisher's scale; margins are differences of correlations.",
        pools_by_precision=False,
        balanced_root=_balanced_root(root, samples),
        inadmissible=partial(_inadmissible, len(names)),
    )
    model = normal_model(title, vocabulary, theta, root, None, int(sizes.sum())).described(assumptions=assumptions)
    title_in_sentence = title if method == "spearman" else f"the {title[0].lower()}{title[1:]}"
    model = model.described(analysis=f"estimated {title_in_sentence}")
    observed = _observed(list(by_label), list(groups), sizes)
    model = with_groups(replace(model, methods=methods).described(observed=observed), by_label, has_fiml=False)
    if is_robust:
        return Fit(_by_jackknife(model, samples))
    has_heavy_tails = any(group.has_heavy_tails for group in samples)
    doubt = "The variables may have heavier tails than normal ones" if has_heavy_tails else ""
    opinion = SecondOpinion(partial(_by_jackknife, model, samples), "variance='robust'", doubt)
    return Fit(replace(model, second_opinion=opinion).noting(cautions=_not_normal(samples, vocabulary.names)))


def _title(names: Sequence[str], controls: Sequence[Any], method: str) -> str:
    """Return the fit's title, which names the kind of correlation, the columns and the controls."""
    title = f"{'Partial correlations' if controls else 'Correlations'} of {listing(names, 6)}"
    if method == "spearman":
        title = f"Spearman's {title[0].lower()}{title[1:]}"
    if controls:
        title += f", given {listing(controls, 6)}"
    return title


def _observed(by: Sequence[str], groups: Sequence[tuple[str, ...]], sizes: Array) -> Observed | None:
    """Return the groups' labels and sizes for a report, or `None` without groups."""
    factors = {
        name: np.unique(labels, return_inverse=True) for name, labels in zip(by, zip(*groups, strict=True), strict=True)
    }
    return Observed.of(
        {name: (labels.tolist(), codes) for name, (labels, codes) in factors.items()}, 0 * sizes, copies=sizes
    )


def _read_groups(
    frame: pd.DataFrame, columns: list[Any], by: list[Any], controls: list[Any], policy: str, method: str
) -> tuple[dict[tuple[str, ...], Group], str, dict[str, Sizes]]:
    """Return each group's correlations, the note on dropped rows, and the group sizes by each column of `by`."""
    values = {name: numbers(frame, name) for name in columns}
    covariates = {name: numbers(frame, name) for name in controls if Column(frame, name, slice(None)).is_measurement}
    factors = {name: factor(frame, name) for name in [*controls, *by] if name not in covariates}
    absent = {name: np.isnan(column) for name, column in (values | covariates).items()}
    keep, note = complete_rows(absent | {name: coded.codes < 0 for name, coded in factors.items()}, policy, len(frame))
    rows = np.arange(len(frame))[keep]
    grouping = {label(name): factors.pop(name) for name in by}
    sizes = {name: group_sizes(coded.labels, coded.codes[rows]) for name, coded in grouping.items()}
    by_group = _rows_by_group(rows, grouping.values())
    count = len(by_group) * len(columns) * (len(columns) - 1) // 2
    if count > MOST_PARAMETERS:
        raise DataError(
            f"These are {count:,} correlations; the limit is {MOST_PARAMETERS:,}. Use fewer columns or groups."
        )

    correlate = Group.of_ranks if method == "spearman" else Group.of
    groups = {}
    for labels, part in by_group.items():
        held = _control_columns(covariates.values(), factors.values(), part)
        measures = np.column_stack([column[part] for column in values.values()])
        where = f" in {', '.join(map('{}={}'.format, by, labels))}" if by else ""
        groups[labels] = correlate(measures, held, list(map(str, columns)), where)
    return groups, after_exclusions(frame, note), sizes


def _rows_by_group(rows: Array, grouping: Iterable[Factor]) -> dict[tuple[str, ...], Array]:
    """Return the rows of each combination of the factors' labels that occurs. Without factors there is one group."""
    by_group: dict[tuple[str, ...], Array] = {(): rows}
    for coded in grouping:
        by_group = {
            (*labels, coded.labels[code]): part[places]
            for labels, part in by_group.items()
            for code, places in pd.Series(part).groupby(coded.codes[part]).indices.items()
        }
    return by_group


def _control_columns(covariates: Iterable[Array], factors: Iterable[Factor], rows: Array) -> Array:
    """Return the columns to partial out in these rows: the covariates, and each factor's indicators but the first."""
    indicators = [coded.codes[rows, None] == np.arange(1, len(coded.labels)) for coded in factors]
    return np.column_stack([np.zeros((len(rows), 0)), *(column[rows] for column in covariates), *indicators])


def _balanced_root(root: Array, groups: list[Group]) -> Callable[[], Array] | None:
    """Return a function that gives the root as if each group had the average size, or `None` for a single group."""
    sizes = np.array([len(group.residuals) for group in groups])
    to_average_size = np.repeat(np.sqrt(sizes / sizes.mean()), len(groups[0].r))
    return (root * to_average_size[:, None]).copy if len(groups) > 1 else None


def _by_jackknife(model: Model, groups: list[Group]) -> Model:
    """Return the model with the jackknife's covariance, which is estimated as a whole in each group."""
    width = len(groups[0].r)
    blocks = [Block(slice(index * width, (index + 1) * width), group.df) for index, group in enumerate(groups)]
    df = SeparateWisharts(sum(group.df for group in groups), is_wishart=True, blocks=blocks)
    root = block_diagonal(square_root(np.array([group.jackknife_cov() for group in groups])))
    model = model.with_methods(balanced_root=_balanced_root(root, groups))
    estimates = Estimates(model.estimates.theta, root[None], df)
    return replace(model, estimates=estimates, simulation=_JACKKNIFE.simulation(BlockSampler(root, blocks)))


def _not_normal(groups: list[Group], names: Sequence[str]) -> list[Caution]:
    """Return a caution if some correlation clearly varies much more than it would in normal data."""
    excess = np.concatenate([group.excess_variance() for group in groups])
    if excess.max() < _LEAST_EXCESS_VARIANCE:
        return []
    text = (
        f"{names[int(excess.argmax())]} varies {excess.max():.1f} times as much as it would in normal data, so "
        "p-values may be too small. Use variance='robust'."
    )
    return [Caution("not normal", text)]


def _inadmissible(n_columns: int, theta: Array) -> list[str]:
    """Return a remark if some group's correlation matrix at `theta` is not positive semidefinite."""
    first, second = np.triu_indices(n_columns, 1)
    r = np.tanh(theta).reshape(-1, len(first))
    matrices = np.tile(np.eye(n_columns), (len(r), 1, 1))
    matrices[:, second, first] = r
    is_indefinite = np.linalg.eigvalsh(matrices).min() < -1e-6
    return ["no data could have all these correlations"] if is_indefinite else []
