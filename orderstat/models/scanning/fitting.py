"""`scan`: from a table of outcomes to a table of tests."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._batches import check_workers, in_order, with_progress
from ..._options import choice, probability
from ...distributions.multiplicity import CORRECTIONS, corrected
from ...errors import Caution, DataError, HypothesisError, collected, issue
from ...frames.columns import Table, as_frame
from ...inference.sampling import batch_size
from ...inference.testing.results import VERDICTS, verdict_codes
from ...language.vocabulary import normalized
from . import statistics
from .cautions import MOST_CHECKED, pooled_count, residual_cautions
from .design import Design, parse_terms
from .moderation import Prior
from .outcomes import Outcomes, read_outcomes
from .regressions import REASONS, Reason
from .result import Scan, strongest

VARIANCES = ("pooled", "moderated")
MOST_HYPOTHESES = 200
ChunkResult = TypeVar("ChunkResult")


def scan(
    formula: str,
    data: Table,
    hypothesis: str | Mapping[str, str],
    *,
    outcomes: Any,
    correction: str = "bh",
    variance: str = "pooled",
    alpha: float = 0.05,
    n_jobs: int | None = 1,
    progress: bool | None = None,
) -> Scan:
    """Test one hypothesis on many outcomes, and correct for their number.

    Each outcome gets the linear model and the tests of `fit_linear(...).test(...)`, in the rows that it has.

    Parameters
    ----------
    formula : str
        Without a left side, such as `"~ C(dose) + batch"`.
    data : DataFrame
    hypothesis : str or mapping
        A linear hypothesis, or several by name.
    outcomes : list, DataFrame or array
        Columns of `data`, or a table with a column for each outcome. A pandas frame is matched to `data` by index.
    correction : {"bh", "by", "holm", "none"}
        Over all outcomes and hypotheses. `"bh"` and `"by"` control the false discovery rate, the second under any
        dependence. `"holm"` controls the chance of any false discovery.
    variance : {"pooled", "moderated"}
        `"moderated"` shrinks the outcomes' variances toward each other, which gains power in small samples.
    alpha : float
        The level behind the verdicts.
    n_jobs, progress
        joblib's workers, and whether to show a progress bar (by default, on long work in a terminal or notebook).

    Returns
    -------
    Scan

    References
    ----------
    - Benjamini and Hochberg (1995), *JRSS B* 57, for `"bh"`.
    - Benjamini and Yekutieli (2001), *The Annals of Statistics* 29, for `"by"`.
    - Smyth (2004), *Statistical Applications in Genetics and Molecular Biology* 3, for moderated variances.

    Examples
    --------
    >>> import numpy as np
    >>> dose = np.repeat([0, 1, 2], 5)
    >>> simulated = np.random.default_rng(1).normal(size=(15, 100))
    >>> simulated[:, 7] += 3 * dose
    >>> found = scan("~ C(dose)", {"dose": dose}, "increasing(dose)", outcomes=simulated)
    >>> found.table.query("adjusted <= 0.05").index.tolist()
    [7]
    """
    choice("correction", correction, CORRECTIONS)
    choice("variance", variance, VARIANCES)
    alpha = probability("alpha", alpha)
    check_workers(n_jobs)
    texts = named_texts(hypothesis)
    with collected() as warned:
        table, predictors = read_outcomes(outcomes, as_frame(data))
        _require_one_role(formula, table, predictors)
        design = Design.of(parse_terms(formula, predictors.columns), predictors, list(texts.values()))
        prior = Prior()
        if variance == "moderated":
            variances = _by_chunks(partial(statistics.variances, design), table, design, n_jobs, progress)
            prior = Prior.fitted(*np.hstack(list(variances)))
        parts = _by_chunks(partial(statistics.tests, design, prior, {}), table, design, n_jobs, progress)
        index = table.names.set_names("outcome") if table.names.nlevels == 1 else table.names.to_flat_index()
        if not isinstance(hypothesis, str):
            index = pd.MultiIndex.from_product([index, list(texts)], names=["outcome", "hypothesis"])
        result = Scan(_table(parts, index, correction, alpha), correction, alpha, texts, design, table, prior)
        issue(_cautions(result))
    return replace(result, cautions=tuple(warned))


def named_texts(hypothesis: Any) -> dict[Any, str]:
    """Return a scan's hypotheses by name. A single text gets the empty name."""
    texts = {"": hypothesis} if isinstance(hypothesis, str) else hypothesis
    has_valid_size = isinstance(texts, Mapping) and 0 < len(texts) <= MOST_HYPOTHESES
    if not has_valid_size or not all(isinstance(text, str) for text in texts.values()):
        raise HypothesisError(
            f"A scan takes one hypothesis as text, or up to {MOST_HYPOTHESES} by name, as in "
            "{'up': 'increasing(dose)', 'down': 'decreasing(dose)'}."
        )
    return dict(texts)


def _require_one_role(formula: str, outcomes: Outcomes, predictors: pd.DataFrame) -> None:
    """Refuse a column that is both in the formula and among the outcomes."""
    left = {normalized(str(name)) for name in predictors.columns}
    for name in parse_terms(formula).mentioned:
        if name not in left and name in outcomes.names:
            raise DataError(f"{name!r} is both in the formula and among the outcomes. Leave it out of the outcomes.")


def _by_chunks(
    task: Callable[[Array], ChunkResult], outcomes: Outcomes, design: Design, n_jobs: int | None, progress: bool | None
) -> Iterable[ChunkResult]:
    """Yield the task's result for each chunk of outcomes. A chunk is small enough to stay in the processor's cache."""
    size = batch_size(4 * max(design.x.nobs, 32))
    starts = range(0, len(outcomes.names), size)
    chunks = (outcomes.values(slice(start, start + size))[design.keep] for start in starts)
    return with_progress(in_order(task, chunks, n_jobs), len(starts), "scanning", progress)


def _table(parts: Iterable[tuple[Array, Array, Array]], index: pd.Index, correction: str, alpha: float) -> pd.DataFrame:
    """Return the table of a scan from its chunks' tests, with adjusted p-values and verdicts."""
    numbers = np.empty((len(statistics.COLUMNS), len(index)))
    reasons = np.empty(len(index), dtype=np.int8)
    nobs = np.empty(len(index), dtype=int)
    start = 0
    for chunk_numbers, chunk_reasons, counts in parts:
        rows = slice(start, start + chunk_reasons.size)
        numbers[:, rows] = chunk_numbers.reshape(len(chunk_numbers), -1)
        reasons[rows] = chunk_reasons.ravel()
        nobs[rows] = np.repeat(counts, chunk_reasons.shape[1])
        start = rows.stop
    statistic, pvalue, type_b, type_c = numbers
    # As in a plan: the main tests form one family and the type C tests another, and type B is left alone.
    adjusted = corrected(pvalue, correction)
    type_c_adjusted = corrected(type_c, correction)
    is_classical = np.isnan(type_b)
    against = np.where(is_classical, adjusted, type_b)
    codes = verdict_codes(np.where(is_classical, np.nan, adjusted), against, type_c_adjusted, alpha)
    columns = {
        "nobs": nobs,
        "statistic": statistic,
        "pvalue": pvalue,
        "adjusted": adjusted,
        "type_b": type_b,
        "type_c": type_c,
        "verdict": np.array([*VERDICTS, "untested"], dtype=object)[np.where(reasons == Reason.NONE, codes, -1)],
        "type_c_adjusted": type_c_adjusted,
        "reason": np.array(list(REASONS.values()), dtype=object)[reasons],
    }
    return pd.DataFrame({key: pd.Series(column, dtype=column.dtype) for key, column in columns.items()}).set_axis(index)


def _cautions(result: Scan) -> list[Caution]:
    """Return a caution if nothing could be tested, or if there are discoveries and the residuals are suspect."""
    table = result.table
    if table["pvalue"].isna().all():
        return [
            Caution(
                "nothing tested", f"No outcome could be tested. The first has this reason: {table['reason'].iloc[0]}."
            )
        ]
    rows = strongest(table, MOST_CHECKED)
    discoveries = np.unique(rows[table["adjusted"].to_numpy()[rows] <= result.alpha] // len(result._texts))
    if not len(discoveries):
        return []
    design = result._design
    count = len(table) // len(result._texts)
    sampled = np.unique(np.linspace(0, count - 1, pooled_count(design.x)).astype(int))
    values = (result._outcomes.values(columns)[design.keep] for columns in (sampled, discoveries))
    return residual_cautions(design.x, *(np.where(np.isfinite(y), y, np.nan) for y in values))
