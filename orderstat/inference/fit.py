"""`Fit`: the one object through which every model is estimated, restricted, tested and compared."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from .._arrays import gram
from .._batches import Seed
from .._options import choice
from ..errors import Applies, Caution, caution_data, collected, issue, warn
from ..language.compiling import CompiledHypothesis, HypothesisLike
from .comparing.comparison import Comparison
from .comparing.criteria import compare
from .estimating.compiled import over_params
from .estimating.intervals import estimate_table, summary_table
from .estimating.quantities import read_extreme, read_hypothesis, read_quantities
from .estimating.restricted import Restricted, restricted_fit
from .estimating.restriction import SOLVERS
from .model import Model
from .presentation import Result, model_data, records
from .sampling import Errors
from .simultaneous.bounds import bounds
from .simultaneous.extremes import check_extreme_options, extreme_test
from .simultaneous.trend import Trend, williams
from .testing.claims import checked_test
from .testing.computing.options import Options
from .testing.results import TestResult

Arguments = ParamSpec("Arguments")
AnyFit = TypeVar("AnyFit", bound="Fit")


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """A fitted model. Get one from a function whose name begins with `fit_` or `from_`, or from `pool`.

    Examples
    --------
    >>> import numpy as np, orderstat as ost
    >>> fit = ost.from_estimates({"a": 0.5, "b": 3.5}, np.eye(2))
    >>> result = fit.test("b > a > 0")
    >>> round(result.statistic, 2), result.verdict
    (12.5, 'supported')
    """

    _model: Model

    def __post_init__(self) -> None:
        issue(self._model.cautions_that(Applies.ALWAYS))

    @property
    def params(self) -> pd.Series:
        """The unrestricted estimates; NaN where the data do not determine one."""
        return pd.Series(self._model.shown(self._model.theta))

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `params`."""
        params = self.params
        vocabulary = self._model.vocabulary
        slopes = vocabulary.displayed(self._model.theta)[1][vocabulary.shown]
        root = self._model.root[vocabulary.shown] * np.where(params.isna(), np.nan, slopes)[:, None]
        return pd.DataFrame(gram(root), index=params.index, columns=params.index)

    @property
    def df(self) -> float | None:
        """The residual degrees of freedom, or the clusters less one; `None` where inference is asymptotic.

        Where more than one variance is estimated, each test has degrees of freedom of its own.
        """
        df = float(self._model.estimates.df.nominal)
        if np.isinf(df):
            return None
        return int(df) if df.is_integer() else df

    @property
    def nobs(self) -> int | None:
        """The number of observations used."""
        return self._model.description.nobs

    @property
    def names(self) -> tuple[str, ...]:
        """What a hypothesis may mention."""
        return self._model.vocabulary.names

    @property
    def cautions(self) -> tuple[Caution, ...]:
        """The text of every warning about the fit. Each has a `kind`."""
        return tuple(self._model.cautions_that(Applies.ALWAYS))

    def estimate(self, *expressions: str, level: float = 0.95, null: float | None = None) -> pd.DataFrame:
        """Estimate expressions such as `"b - a"` or `"a / b"`.

        `exp(...)`, and a ratio of probabilities or rates, get their interval on the log scale and are tested against
        1. A single probability or rate gets its interval on its link's scale, and no test. Any other ratio gets
        Fieller's interval. Those and all other expressions are tested against 0.

        Parameters
        ----------
        level : float
            The confidence of the intervals.
        null : float, optional
            The value to test every expression against.

        Returns
        -------
        DataFrame
            A row for each expression: `estimate, se, statistic, pvalue, lower, upper`, and `null` if that is given
            or an expression is nonlinear. The p-value is two-sided, and `se` comes from the delta method.

        Examples
        --------
        >>> import orderstat as ost
        >>> fit = ost.from_estimates({"b": 0.1}, [[0.04]])
        >>> fit.estimate("exp(b)")[["lower", "upper", "null", "pvalue"]].round(2).to_dict("records")
        [{'lower': 0.75, 'upper': 1.64, 'null': 1.0, 'pvalue': 0.62}]
        """
        model = self._model.covering(*expressions)
        table = estimate_table(model, read_quantities(model, expressions), list(expressions), level, null)
        issue(model.cautions_that(Applies.TO_NORMAL))
        for text in table.index[np.isneginf(table["lower"]) & np.isposinf(table["upper"])]:
            warn(
                "unbounded ratio",
                f"The denominator of {text!r} may be 0, so the ratio has no finite interval. Report a difference.",
            )
        return table

    def compile(self, hypothesis: HypothesisLike) -> CompiledHypothesis:
        """Compile a hypothesis to constraints on `params`, with its shapes and labels written out.

        Returns
        -------
        CompiledHypothesis
            Its columns are those of `params`, in order.

        Examples
        --------
        >>> import orderstat as ost
        >>> fit = ost.fit_linear("y ~ C(dose)", {"dose": [0, 0, 5, 5, 9, 9], "y": [1, 2, 2, 4, 5, 7]})
        >>> fit.compile("increasing(dose)").matrix
        array([[ 0.,  1.,  0.],
               [ 0., -1.,  1.]])
        """
        model = self._model.covering(hypothesis)
        return over_params(read_hypothesis(model, hypothesis), model, self._model.vocabulary)

    def restrict(self, hypothesis: HypothesisLike, *, solver: str = "auto") -> Restricted:
        """Estimate the parameters subject to a hypothesis.

        Parameters
        ----------
        hypothesis : str or Constraints
        solver : {"auto", "quadprog", "cvxpy", "sqp"}
            quadprog and cvxpy serve linear hypotheses on least-squares fits; SQP serves all.

        Returns
        -------
        Restricted
            The restricted `params`, and which clauses are `active`.

        Examples
        --------
        >>> import numpy as np, orderstat as ost
        >>> fit = ost.from_estimates({"a": 0.0, "b": 3.0, "c": 2.0}, np.eye(3))
        >>> fit.restrict("a < b < c").params[["b", "c"]].round(2).to_dict()  # out of order, and so pooled
        {'b': 2.5, 'c': 2.5}
        """
        choice("solver", solver, SOLVERS)
        model = self._model.covering(hypothesis)
        with collected() as warned:
            result = restricted_fit(model, read_hypothesis(model, hypothesis), model.methods.maximum_likelihood, solver)
        return replace(result, cautions=self._cautions_with(warned))

    def test(
        self,
        hypothesis: HypothesisLike,
        *,
        statistic: str = "auto",
        method: str = "auto",
        errors: Errors = "normal",
        alpha: float = 0.05,
        draws: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        type_b: str = "least-favourable",
        given: HypothesisLike | None = None,
        claim: str = "some",
    ) -> TestResult:
        """Test an informative hypothesis.

        Parameters
        ----------
        hypothesis : str or Constraints
        statistic : {"auto", "fbar", "wald", "distance", "profile", "lr", "score"}
            `"auto"` is `"fbar"` where the fit has `df`, and `"wald"` otherwise; but `"profile"` for ratios and
            functions such as `exp`, and `"score"` for effects on binary or count outcomes. Each step uses it too.
        method : {"auto", "exact", "simulated-weights", "null-simulation"}
            How p-values are found. `"auto"` takes exact weights where they are quick and simulated weights
            otherwise; with errors other than normal it takes null simulation.
        errors : {"normal", "residuals", "wild", "permutation"} or callable
            The errors of null simulation; `"permutation"` is exact where the null makes the groups exchangeable.
            A function `(rng, size)` returns `size` independent draws,
            which are standardised and then given the residual standard deviation.
        alpha : float
            The level behind the verdict.
        draws, rng, n_jobs, progress
            For simulation: the number of draws, a seed or generator, joblib's workers (the result does
            not depend on them), and whether to show a progress bar (by default, on long work in a
            terminal or notebook).
        type_b : {"least-favourable", "conditional"}
            The conditional test counts only the steps that bind, and so finds one reversal among many clear
            steps far more often.
        given : str, optional
            Equalities that hold under null and alternative alike, such as `"a = b"`.
        claim : {"some", "every"}
            `"every"` is for a claim that needs every step, as non-inferiority does. Type C is then the main test,
            and the verdict is never "supported".

        Returns
        -------
        TestResult
            Print it for the verdict, the estimates and the tests; `apa()` and `plot()` are for a paper. That
            of a peak or a winner is an `ExtremeResult`.

        References
        ----------
        - Bartholomew (1959), *Biometrika* 46; Kudô (1963), *Biometrika* 50; Wolak (1987), *JASA* 82; Silvapulle and Sen
          (2005), *Constrained Statistical Inference*, Wiley: types A and B.
        - Berger (1982), *Technometrics* 24: type C, an intersection-union test.
        - Keck, Mayer and Rosseel (2021), *Methodology* 17(4), 307–325: the statistics for hypotheses about effects.
        - Perlman (1969), *The Annals of Mathematical Statistics* 40: an estimated covariance matrix.
        - Cox and Shi (2023), *The Review of Economic Studies* 90: the conditional type B test.
        - Chung and Romano (2013), *The Annals of Statistics* 41(2): studentized permutation tests.

        Examples
        --------
        >>> import numpy as np, orderstat as ost
        >>> fit = ost.from_estimates({"a": 0.0, "b": 3.0, "c": 2.0}, np.eye(3))
        >>> result = fit.test("a < b < c")
        >>> result.verdict, round(result.pvalue, 3)
        ('supported', 0.041)

        The estimates depart from equality in the expected direction. That every step holds is not established.
        """
        options = Options(statistic, method, errors, alpha, draws, rng, n_jobs, progress, type_b, claim)
        model = self._model.covering(hypothesis, given)
        with collected() as warned:
            if (extreme := read_extreme(model, hypothesis)) is not None:
                check_extreme_options(options, given)
                result: TestResult = extreme_test(model, extreme, options)
            else:
                assumed = None if given is None else read_hypothesis(model, given)
                result = checked_test(model, read_hypothesis(model, hypothesis), options, assumed)
        return replace(result, cautions=self._cautions_with(warned))

    def bounds(self, hypothesis: HypothesisLike, *, implied: bool = False, level: float = 0.95) -> pd.DataFrame:
        """Test each inequality at one familywise level, and bound its margin from below.

        Parameters
        ----------
        hypothesis : str or Constraints
        implied : bool
            Add every comparison that follows: `a < b < c` adds `a < c`.
        level : float
            The chance that all bounds hold together.

        Returns
        -------
        DataFrame
            A row for each inequality: its `margin` (larger minus smaller side), `se`, `statistic`, the single-step
            max-t `pvalue`, the `stepdown` p-value, which is never larger, and the `lower` bound. Warnings are kept
            in `attrs["cautions"]`.

        References
        ----------
        - Westfall and Young (1993), *Resampling-Based Multiple Testing*, Wiley: max-t p-values.
        - Genz and Bretz (2009), *Computation of Multivariate Normal and t Probabilities*, Springer.

        Examples
        --------
        >>> import numpy as np, orderstat as ost
        >>> fit = ost.from_estimates({"a": 0, "b": 1, "c": 5}, np.eye(3))
        >>> fit.bounds("a < b < c")["stepdown"].round(3).to_dict()
        {'a < b': 0.24, 'b < c': 0.005}
        """
        model = self._model.covering(hypothesis)
        with collected() as warned:
            table = bounds(model, read_hypothesis(model, hypothesis), implied, level)
        table.attrs["cautions"] = self._cautions_with(warned)
        return table

    def trend(
        self, hypothesis: HypothesisLike, *, control: str | None = None, level: float = 0.95, margin: float = 0.0
    ) -> Trend:
        """Williams' test of doses against a control, and the lowest dose shown to work.

        Parameters
        ----------
        hypothesis : str
            One chain, such as `"placebo < low < high"`, or with `>` for an outcome that should fall.
        control : str, optional
            One end of the chain: by default a constant, as in `"AE20 > AE10 > 0"`, or else the first side.
        level : float
        margin : float
            By how much a dose has to beat the control, on the scale on which the sides are written.

        Returns
        -------
        Trend
            Its `lowest_dose` is the lowest one shown to work, or `None`.

        References
        ----------
        - Williams (1971), *Biometrics* 27: the trend test.
        - Bretz (2006), *Computational Statistics & Data Analysis* 50: its form as multiple contrasts.

        Examples
        --------
        >>> import numpy as np, orderstat as ost
        >>> fit = ost.from_estimates({"placebo": 0, "low": 1, "mid": 3, "high": 4}, np.eye(4))
        >>> fit.trend("placebo < low < mid < high").lowest_dose
        'mid'
        """
        model = self._model.covering(hypothesis)
        with collected() as warned:
            result = williams(model, read_hypothesis(model, hypothesis), control, level, margin)
        return replace(result, cautions=self._cautions_with(warned))

    def compare(
        self,
        hypotheses: Mapping[str, HypothesisLike] | Sequence[HypothesisLike] | HypothesisLike,
        *,
        criterion: str = "gorica",
        safeguard: str | None = "unconstrained",
        fraction: float = 1,
        rng: Seed = 0,
    ) -> Comparison:
        """Weigh competing hypotheses against each other.

        Parameters
        ----------
        hypotheses : mapping or list
            Hypotheses by name; those in a list are named H1, H2, ...
        criterion : {"gorica", "goric", "goricc", "bf"}
            GORIC and its small-sample form need a likelihood; the Bayes factor needs `nobs`.
        safeguard : {"unconstrained", "complement", None}
            The rival that wins when every hypothesis is poor. The complement is whatever none of them allows.
        fraction : float
            Multiplies the share of the data in a Bayes factor's prior, as in bain.
        rng : int or Generator
            For what is integrated by simulation. The default makes a comparison repeatable.

        Returns
        -------
        Comparison
            Its `table` has each hypothesis's weight.

        References
        ----------
        - Kuiper, Hoijtink and Silvapulle (2011), *Biometrika* 98: GORIC.
        - Altinisik and colleagues (2021), *Psychological Methods* 26: GORICA.
        - Gu, Mulder and Hoijtink (2018), *British Journal of Mathematical and Statistical Psychology* 71: Bayes
          factors.

        Examples
        --------
        >>> import numpy as np, orderstat as ost
        >>> fit = ost.from_estimates({"a": 0.0, "b": 3.0, "c": 2.0}, np.eye(3))
        >>> fit.compare({"rising": "a < b < c", "flat": "a = b = c"}).best
        'rising'
        """
        with collected() as warned:
            result = compare(self._model, hypotheses, criterion, safeguard, fraction, rng)
        return replace(result, cautions=self._cautions_with(warned))

    def _cautions_with(self, warned: Sequence[Caution]) -> tuple[Caution, ...]:
        """Return the fit's cautions and then those in `warned`, each once."""
        return tuple(dict.fromkeys([*self.cautions, *warned]))

    def _data(self) -> dict[str, Any]:
        table = summary_table(self._model, self._model.vocabulary.headline)
        rows = [{**row, "is_mean": self._model.vocabulary.is_mean(row["name"])} for row in records(table)]
        return {"kind": "fit", "model": model_data(self._model), "params": rows, **caution_data(self.cautions)}


def with_cautions(fitting: Callable[Arguments, AnyFit]) -> Callable[Arguments, AnyFit]:
    """Decorate a fitting function so that its fit keeps every caution, also those from before there was a model."""

    @wraps(fitting)
    def wrapped(*arguments: Arguments.args, **options: Arguments.kwargs) -> AnyFit:
        """Return the fit, with the cautions that its model lacks added to it."""
        with collected() as cautions:
            fit = fitting(*arguments, **options)
            model = fit._model
            further = [caution for caution in cautions if caution not in model.cautions]
            notes = [note for note in model.description.assumptions if note not in further]
            return replace(fit, _model=model.described(assumptions=notes).noting(cautions=further)) if further else fit

    return wrapped
