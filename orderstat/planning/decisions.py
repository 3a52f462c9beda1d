"""What an analysis finds in a whole batch of replications at once: estimates, and which tests reject."""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._arrays import Array, correlation, gram, norms, take
from .._options import choice, listing, real, suggestion
from ..distributions.maximum import max_t
from ..distributions.weights import batch_weights, has_closed_form, mixing_weights
from ..errors import DataError
from ..frames.columns import as_names
from ..inference.estimates import Estimates
from ..inference.estimating.intervals import t_quantile
from ..inference.estimating.quantities import read_expressions
from ..inference.estimating.restriction import BATCH
from ..inference.model import Model
from ..inference.simultaneous.extremes import check_extreme_options
from ..inference.simultaneous.trend import williams_contrasts
from ..inference.testing.computing.options import Options, check_claim, statistic_for
from ..inference.testing.computing.statistics import compute, quadratic_form, reference_for
from ..inference.testing.computing.steps import step_degrees, step_pvalues, step_statistics
from ..language.expressions import Rows
from ..language.extremes import Extreme
from ..language.hypothesis import Hypothesis
from ..language.links import straightened

_FEWEST_WEIGHTED_SINGLY = 40
"""The least number of studies near `alpha` that get mixing weights of their own. More show better how far those move a
p-value, but each needs its weights computed."""
_AVERAGED = 100
"""The number of replications whose covariances stand for those of a whole batch. More give a steadier average, but a
wider factor of it."""
_SAFE_DISTANCE = 1.5
"""The distance from `alpha`, as a multiple of the largest move of a log p-value so far, beyond which a study keeps the
average weights. It exceeds 1 since the next move may be larger."""


def require_known_options(options: Iterable[str], known: Sequence[str]) -> None:
    """Raise a `DataError` for the first of an analysis's options that is not among the `known`."""
    for key in options:
        if key not in known:
            raise DataError(
                f"Unknown analysis option {key!r}.{suggestion(key, known)} The options are: {listing(known, 40)}."
            )


class TrendTest(NamedTuple):
    """The options of `Fit.trend`."""

    control: str | None
    margin: float

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "TrendTest | None":
        """Return the trend test that an analysis's options ask for, or `None` if they ask for none."""
        choice("In an analysis, test", options.get("test"), (None, "trend"))
        if options.get("test") is None:
            for name in ("control", "margin"):
                if name in options:
                    raise DataError(
                        f"{name} belongs to test='trend'. Give that too, or leave {name} out; for a margin between "
                        "neighbouring levels, write increasing(dose, margin=0.5)."
                    )
            return None
        if options.get("hypothesis") is None:
            raise DataError("test='trend' needs a hypothesis, such as 'placebo < low < high'.")
        for name in ("statistic", "claim", "method", "errors", "type_b"):
            if name in options:
                raise DataError(f"{name} does not apply to test='trend'. Leave it out.")
        return cls(options.get("control"), real("margin", options.get("margin", 0.0)))


class Targets:
    """What an analysis reports: the `quantities` that it estimates, and the tests (`parts`) of its hypothesis.

    A row of results holds the quantities' estimates, then their standard errors, then their critical values, then
    whether each test rejects.
    """

    def __init__(
        self,
        model: Model,
        quantities: Any,
        hypothesis: Hypothesis | Extreme | None,
        options: Options,
        trend: TrendTest | None,
    ) -> None:
        self.quantities = as_names("estimate", quantities)
        self.rows = read_expressions(model, self.quantities) if self.quantities else None
        self.extreme = hypothesis if isinstance(hypothesis, Extreme) else None
        self.hypothesis = hypothesis = hypothesis.chain if isinstance(hypothesis, Extreme) else hypothesis
        self.trend = trend
        self.statistic = ""
        self.parts: list[str] = []
        self.tested = hypothesis
        """The comparisons that the main test rests on."""
        if hypothesis is not None:
            check_claim(hypothesis, options.claim)
            self.statistic = statistic_for(model, hypothesis, options.statistic)
            self.parts = parts_of(hypothesis) if self.extreme is None else ["type_c"]
        if self.extreme is not None:
            check_extreme_options(options)
        if hypothesis is not None and trend is not None:
            self.tested = williams_contrasts(model, hypothesis, *trend)
            # The other tests know no margin against the control, so their power would be that of another claim.
            self.parts = ["trend"] if trend.margin else ["trend", *self.parts]
        self.width = 3 * len(self.quantities) + len(self.parts)
        self._alpha = options.alpha
        self._model = replace(model.without_data(), methods=replace(model.methods, balanced_root=None))

    def of(self, model: Model, statistic: str) -> "Targets":
        """Return the same targets, tested by the methods of another model that has the same names."""
        targets = copy(self)
        targets._model = replace(self._model, estimates=model.estimates, methods=model.methods)
        if self.hypothesis is not None:
            targets.statistic = statistic_for(model, self.hypothesis, statistic)
        return targets

    def results(self, estimates: Estimates, rng: np.random.Generator) -> Array:
        """Return a row of results for each replication, in the order that the class describes."""
        columns: list[Array] = []
        if self.rows is not None:
            columns.append(wald_columns(estimates, self.rows, self._alpha))
        model = replace(self._model, estimates=estimates)
        if self.hypothesis is not None and self.trend is not None:
            columns.append(trend_rejections(model, self.hypothesis, self.trend, self._alpha)[:, None])
        if self.extreme is not None:
            columns.append(extreme_rejections(model, self.extreme, self.statistic, self._alpha)[:, None])
        elif self.hypothesis is not None and self.parts != ["trend"]:
            by_likelihood = self._model.methods.maximum_likelihood
            columns.append(rejections(estimates, self.hypothesis, self.statistic, by_likelihood, self._alpha, rng))
        return np.hstack(columns)


def wald_columns(estimates: Estimates, quantities: Rows, alpha: float) -> Array:
    """Return for each replication the estimates, then their delta-method errors, then their critical values."""
    values, jacobian = quantities(estimates.theta)
    critical = t_quantile(1 - alpha / 2, estimates.row_degrees(jacobian))
    return np.hstack(np.broadcast_arrays(values, norms(jacobian @ estimates.root), critical))


def parts_of(hypothesis: Hypothesis) -> list[str]:
    """Return the names of the tests whose rejection rates are reported for a hypothesis."""
    if not hypothesis.n_inequalities:
        return ["classical"]
    parts = ["type_a", "type_b", "classical"] if hypothesis.is_cone else []
    if not hypothesis.n_equalities:
        parts.append("type_c")
    return parts


def rejections(
    estimates: Estimates, hypothesis: Hypothesis, name: str, by_likelihood: bool, alpha: float, rng: np.random.Generator
) -> Array:
    """Return for `(replications, parts)` whether each test rejects, as `Fit.test` would decide.

    A rejection is 1, and a replication whose test fails is NaN. `name` is that of the statistic.
    """
    estimates = estimates.for_rows(hypothesis.written)
    values, jacobian = hypothesis.rows(estimates.theta)
    df = estimates.degrees_of_freedom(jacobian[:, hypothesis.basis])
    reference = reference_for(estimates, hypothesis, name, df)

    pvalues = {}
    is_finite = np.ones(len(values), dtype=bool)
    if not hypothesis.n_equalities:
        pvalues["type_c"] = _type_c_pvalues(estimates, hypothesis, name, by_likelihood)
    if hypothesis.is_cone:
        statistics = compute(estimates, hypothesis, name, by_likelihood, BATCH)
        is_finite = np.isfinite(statistics.type_a + statistics.type_b)
        if hypothesis.n_inequalities:
            pvalues["classical"] = _classical_pvalues(estimates, hypothesis, name, df)
            type_a = reference.type_a(statistics.type_a, statistics.type_b)
            tails = np.array([reference.tails_a(type_a), reference.tails_b(statistics.type_b)])
            pvalues["type_a"], pvalues["type_b"] = _mixture_pvalues(tails, statistics.rows, hypothesis, alpha, rng)
        else:
            pvalues["classical"] = reference.tails(statistics.type_b, np.array([hypothesis.rank]))[:, 0]

    rejects = np.array([pvalues[part] <= alpha for part in parts_of(hypothesis)]).reshape(-1, len(values)).T
    return np.where(is_finite[:, None], rejects, np.nan)


def _type_c_pvalues(estimates: Estimates, hypothesis: Hypothesis, name: str, by_likelihood: bool) -> Array:
    """Return each replication's intersection-union p-value, which is the largest of its steps' one-sided ones."""
    steps = step_statistics(estimates, hypothesis, name, by_likelihood, BATCH).statistics
    pvalues = step_pvalues(hypothesis, steps, step_degrees(estimates, hypothesis, name))
    return np.asarray(pvalues[:, hypothesis.kept].max(axis=1))


def _classical_pvalues(estimates: Estimates, hypothesis: Hypothesis, name: str, df: Array) -> Array:
    """Return each replication's p-value in the Wald test that all steps are equalities, which ignores their order."""
    if name == "profile":
        wald = compute(estimates, hypothesis.null, name, by_likelihood=False, solver=BATCH).type_b
    else:
        values, jacobian = hypothesis.rows(estimates.theta)
        rows = jacobian @ estimates.root
        wald = quadratic_form(values[:, hypothesis.basis], rows[:, hypothesis.basis])
    return reference_for(estimates, hypothesis, "fbar", df).tails(wald, np.array([hypothesis.rank]))[:, 0]


def _averaged(model: Model) -> Model:
    """Return the model with the replications' median estimates, and a covariance proportional to their average."""
    estimates = model.estimates
    root = np.hstack(list(estimates.root[:_AVERAGED]))
    return replace(model, estimates=replace(estimates, theta=np.median(estimates.theta, axis=0)[None], root=root[None]))


def _one_sided(model: Model, family: Hypothesis, statistic: str) -> tuple[Array, Array]:
    """Return the one-sided p-value of each replication and comparison, and their degrees of freedom."""
    name = statistic_for(model, family, statistic, jointly=False)
    steps = step_statistics(model.estimates, family, name, model.methods.maximum_likelihood, BATCH)
    df = step_degrees(model.estimates, family, name)
    return step_pvalues(family, steps.statistics, df), df


def _largest_rejects(model: Model, family: Hypothesis, statistic: str, alpha: float) -> Array:
    """Return for each replication whether the max-t test (Westfall and Young, 1993) rejects.

    All replications share the critical value of their average covariance.
    """
    pvalues, df = _one_sided(model, family, statistic)
    average = _averaged(model)
    jacobian = straightened(family.written).at(average.theta)[1]
    # As in `Comparisons`: statistics with one variance are multivariate t, and others are taken to the normal scale.
    has_one_variance = model.estimates.df.shares_variance(jacobian) and np.allclose(df, df[0, 0], 0, 1e-6)
    joint_df = float(df[0, 0]) if has_one_variance else np.inf
    near_critical = t_quantile(1 - alpha, np.full(len(jacobian), joint_df))
    critical = max_t(jacobian @ average.root, near_critical, joint_df).critical(alpha)
    return np.asarray((pvalues <= special.stdtr(joint_df, -critical)).any(axis=1))


def trend_rejections(model: Model, hypothesis: Hypothesis, trend: TrendTest, alpha: float) -> Array:
    """Return for each of the model's replications whether the trend test of Williams (1971) rejects."""
    return _largest_rejects(model, williams_contrasts(_averaged(model), hypothesis, *trend), "auto", alpha)


def extreme_rejections(model: Model, extreme: Extreme, statistic: str, alpha: float) -> Array:
    """Return for each replication whether the test of a peak or of the winner rejects in every group."""
    rejects = []
    for sides in extreme.groups:
        if extreme.is_peak:
            rejects += [_largest_rejects(model, extreme.above_an_end(sides, end), statistic, alpha) for end in (0, -1)]
        else:
            leads = (extreme.above_the_others(sides, top) for top in range(len(sides)))
            pvalues_of_smallest_leads = [_one_sided(model, lead, statistic)[0].max(axis=1) for lead in leads]
            rejects.append(np.min(pvalues_of_smallest_leads, axis=0) <= alpha / 2)
    return np.asarray(np.all(rejects, axis=0))


def _mixture_pvalues(
    tails: Array, rows: Array, hypothesis: Hypothesis, alpha: float, rng: np.random.Generator
) -> Array:
    """Return the chi-bar-square or F-bar p-values `sum w_k tail_k`, or bounds on the same side of `alpha`."""
    split = hypothesis.n_equalities
    if has_closed_form(hypothesis.n_inequalities, hypothesis.independent):
        return np.asarray(np.vecdot(tails, batch_weights(rows, split, independent=True, known={})))
    # Half the weight is on even and half on odd faces, so weights matter only between these bounds.
    pairs = (tails[..., 1:] + tails[..., :-1]) / 2
    low = pairs.min(axis=-1)
    pvalues = pairs.max(axis=-1)
    unsettled = np.flatnonzero(((low <= alpha) & (pvalues > alpha)).any(axis=0))
    if len(unsettled):
        pvalues[:, unsettled] = _with_weights_by_study(tails[:, unsettled], take(rows, unsettled), split, alpha, rng)
    return np.asarray(pvalues)


def _with_weights_by_study(tails: Array, rows: Array, split: int, alpha: float, rng: np.random.Generator) -> Array:
    """Return mixture p-values with each study's own weights, where those could change a decision.

    All begin with the weights of the average covariance. The studies nearest to `alpha` then get their own, until the
    next is half as far again as any p-value has moved.
    """
    corr = correlation(gram(rows))[0]
    is_shared = np.abs(corr - corr[0]).max() < 1e-12
    average = rows[0] if is_shared else np.hstack(list(rows[:_AVERAGED]))
    pvalues: Array = tails @ mixing_weights(average, split, draws=20_000, rng=rng, progress=False).values
    if is_shared:
        return pvalues
    log_ratios = np.log(np.maximum(pvalues, 1e-300) / alpha)
    distances = np.abs(log_ratios).min(axis=0)
    largest_move = 0.0
    for count, study in enumerate(np.argsort(distances)):
        if count >= _FEWEST_WEIGHTED_SINGLY and distances[study] > _SAFE_DISTANCE * largest_move:
            break
        weights = mixing_weights(rows[study], split, draws=2000, rng=rng, progress=False)
        pvalues[:, study] = tails[:, study] @ weights.values
        nearest = np.argmin(np.abs(log_ratios[:, study]))
        largest_move = max(largest_move, abs(np.log(pvalues[nearest, study] / alpha) - log_ratios[nearest, study]))
    return pvalues
