"""The result of comparing hypotheses, and its combination across studies."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from ..._arrays import Array
from ..._batches import Seed
from ..._options import choice, listing
from ...errors import Caution, DataError, issue
from ...report.figures import plots
from ...report.overview import Labels, Words
from ...report.words import summaries
from ..presentation import CautionedResult, records
from .benchmark import Benchmark, benchmark
from .evidence import Evidence
from .misfit import MISFIT, Margins, misfit_cautions

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(CautionedResult):
    """The relative support for competing hypotheses.

    Attributes
    ----------
    criterion : str
    notes : tuple of str
        Overlaps, and the conventions that were applied.
    seed : int or None
        The seed of whatever was simulated.

    References
    ----------
    - Kuiper, Hoijtink and Silvapulle (2011), *Biometrika* 98: GORIC.
    - Altinisik and colleagues (2021), *Psychological Methods* 26: GORICA.
    - Gu, Mulder and Hoijtink (2018), *British Journal of Mathematical and Statistical Psychology* 71: Bayes factors.

    Examples
    --------
    >>> import numpy as np, orderstat as ost
    >>> fit = ost.from_estimates({"a": 0.0, "b": 3.0, "c": 2.0}, np.eye(3))
    >>> comparison = fit.compare({"rising": "a < b < c", "peaked": "a < b > c"})
    >>> comparison.table["weight"].round(2).to_dict()
    {'rising': 0.43, 'peaked': 0.4, 'unconstrained': 0.17}
    """

    criterion: str
    notes: tuple[str, ...]
    seed: int | None
    _labels: dict[str, str]
    _loglik: Array
    _penalty: Array
    _model: dict[str, Any] | None = None
    _studies: tuple[tuple[str, Array], ...] = ()
    _margins: Mapping[str, Sequence[Margins]] = field(default_factory=dict)
    _cautions: tuple[Caution, ...] = ()
    _evidence: Evidence | None = None
    _without: tuple[tuple[str, Array], ...] = ()
    _statements: Mapping[str, Callable[[], str]] = field(default_factory=dict)
    """For each hypothesis, a function that puts it in words, which is too slow to do for one never reported."""

    @property
    def table(self) -> pd.DataFrame:
        """A row for each hypothesis: `loglik, penalty, value, weight`.

        For an information criterion `value` is `-2 (loglik - penalty)`. For Bayes factors there are also
        `fit` and `complexity`, with `loglik` and `penalty` their logarithms; `value` is the Bayes factor
        against the unconstrained model, and `weight` the posterior probability under equal priors.
        """
        support = self._loglik - self._penalty
        columns = {"loglik": self._loglik, "penalty": self._penalty, "value": -2 * support}
        columns["weight"] = special.softmax(support)
        if self.criterion == "bf":
            with np.errstate(over="ignore"):
                columns.update(value=np.exp(support), fit=np.exp(self._loglik), complexity=np.exp(self._penalty))
        return pd.DataFrame(columns, index=list(self._labels))

    @property
    def ratios(self) -> pd.DataFrame:
        """How many times more support each row has than each column."""
        support = self._loglik - self._penalty
        names = list(self._labels)
        with np.errstate(over="ignore"):
            return pd.DataFrame(np.exp(support[:, None] - support), index=names, columns=names)

    @property
    def best(self) -> str:
        """The name of the hypothesis with the most support."""
        return list(self._labels)[int(np.argmax(self._loglik - self._penalty))]

    @property
    def leave_one_out(self) -> pd.DataFrame:
        """The weights of a synthesis without each study in turn: a row for each study that is left out."""
        if not self._without:
            raise DataError("leave_one_out belongs to the result of synthesize, with two or more studies.")
        return pd.DataFrame(dict(self._without), index=list(self._labels)).T

    def benchmark(self, *, draws: int = 2000, rng: Seed = 0) -> Benchmark:
        """Simulate the weights if every comparison were an equality, and if the truth were as observed.

        Returns
        -------
        Benchmark

        Examples
        --------
        >>> import orderstat as ost
        >>> comparison = ost.from_estimates({"b": 1.3}, [[1.0]]).compare("b > 0", safeguard="complement")
        >>> comparison.benchmark().table.loc[("null", "H1"), ["weight", "as_large"]].round(1).tolist()
        [0.7, 0.1]
        """
        if self._evidence is None:
            raise DataError("A synthesis has no benchmark. Benchmark each study's comparison.")
        return benchmark(self._evidence, self.table["weight"], self.criterion, draws, rng)

    def apa(self, *, labels: Labels = None) -> str:
        """Return a paragraph for a paper. `labels` maps columns, levels and names to your words for them.

        Returns
        -------
        str
        """
        return summaries.of_comparison(self.to_dict(), Words(labels))

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the weights.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plots.comparison(self.to_dict(), ax)

    def _data(self) -> dict[str, Any]:
        """Return the comparison as plain data; for a synthesis, with the weights of each study and without it."""
        return {
            "kind": "comparison",
            "criterion": self.criterion,
            "best": self.best,
            "table": [{**row, "hypothesis": self._labels[row["name"]]} for row in records(self.table)],
            "statements": {name: in_words() for name, in_words in self._statements.items()},
            "studies": [{"name": name, "weights": weights} for name, weights in self._studies],
            "leave_one_out": [{"name": name, "weights": weights} for name, weights in self._without],
            "notes": self.notes,
            "seed": self.seed,
            "model": self._model,
        }


_POOLING = {
    "added": "Evidence is added: the weights say which hypothesis is best supported as holding in every study.",
    "equal": "Log-likelihoods are added and penalties averaged, as if the studies were one large sample.",
    "average": "Evidence is averaged: the weights are those of a typical study.",
}


def synthesize(comparisons: Iterable[Comparison] | Mapping[str, Comparison], *, method: str = "added") -> Comparison:
    """Combine comparisons of the same named hypotheses across independent studies.

    The studies may use different models and parameter names.

    Parameters
    ----------
    comparisons : list or mapping of Comparison
    method : {"added", "equal", "average"}
        `"added"` sums log-likelihoods and penalties (for Bayes factors, their product); `"equal"` sums
        log-likelihoods and averages penalties; `"average"` averages both.

    Returns
    -------
    Comparison
        The weights over all studies, and in `leave_one_out` those without each.

    Examples
    --------
    >>> import orderstat as ost
    >>> studies = [ost.from_estimates({"b": b}, [[1.0]]).compare({"up": "b > 0"}) for b in (1.0, 2.0)]
    >>> synthesize(studies).table["weight"].round(3).to_dict()
    {'up': 0.731, 'unconstrained': 0.269}
    """
    choice("method", method, tuple(_POOLING))
    by_study = _comparable_studies(comparisons)
    studies = list(by_study.values())
    first = studies[0]
    names = list(first._labels)
    if first.criterion == "bf" and method == "equal":
        raise DataError("method='equal' is defined for information criteria only. Use 'added' or 'average'.")

    tables = {str(study): comparison.table.loc[names] for study, comparison in by_study.items()}
    scores = {study: table[["loglik", "penalty"]].to_numpy().T for study, table in tables.items()}
    loglik, penalty = _combined(list(scores.values()), method)
    without = _weights_without_each(scores, method)

    margins = {name: _margins_in_all(studies, name) for name in names}
    best = names[int(np.argmax(loglik - penalty))]
    misfit = misfit_cautions(best, margins[best]) if margins[best] else []
    inherited_notes, inherited_cautions = _inherited(studies)
    labels = {name: " | ".join(dict.fromkeys(study._labels[name] for study in studies)) for name in names}
    are_worded_alike = all(study._labels == first._labels for study in studies)
    return Comparison(
        first.criterion,
        (*issue(misfit), _POOLING[method], *inherited_notes),
        None,
        labels,
        loglik,
        penalty,
        _studies=tuple((study, table["weight"].to_numpy()) for study, table in tables.items()),
        _cautions=tuple(misfit),
        _margins=margins,
        _without=without,
        _statements=first._statements if are_worded_alike else {},
        cautions=tuple(dict.fromkeys([*misfit, *inherited_cautions])),
    )


def _comparable_studies(comparisons: Iterable[Comparison] | Mapping[str, Comparison]) -> Mapping[str, Comparison]:
    """Return the comparisons by the name of their study, and require the same hypotheses and criterion in all."""
    if not isinstance(comparisons, Iterable):
        comparisons = [comparisons]
    if not isinstance(comparisons, Mapping):
        comparisons = {f"study {number}": comparison for number, comparison in enumerate(comparisons, 1)}
    if not comparisons or not all(isinstance(comparison, Comparison) for comparison in comparisons.values()):
        raise DataError("synthesize needs a list of results of fit.compare().")
    first = next(iter(comparisons.values()))
    names = list(first._labels)
    for study, comparison in comparisons.items():
        if set(comparison._labels) != set(names) or comparison.criterion != first.criterion:
            raise DataError(
                f"{study} compares {listing(comparison._labels)} by {comparison.criterion}, but the first study "
                f"compares {listing(names)} by {first.criterion}. Use the same names and criterion in all."
            )
    return comparisons


def _weights_without_each(scores: Mapping[str, Array], method: str) -> tuple[tuple[str, Array], ...]:
    """Return each study's name with the weights that the other studies give; nothing, if there is only one."""
    if len(scores) < 2:
        return ()
    without = []
    for left_out in scores:
        loglik, penalty = _combined([score for study, score in scores.items() if study != left_out], method)
        without.append((left_out, special.softmax(loglik - penalty)))
    return tuple(without)


def _margins_in_all(studies: Sequence[Comparison], name: str) -> list[Margins]:
    """Return a hypothesis's margins in all studies, by which its misfit is judged."""
    return [margins for study in studies for margins in study._margins.get(name, ())]


def _inherited(studies: Sequence[Comparison]) -> tuple[list[str], list[Caution]]:
    """Return the studies' distinct notes and their cautions, except those on misfit, which a synthesis judges anew."""
    superseded = {caution for study in studies for caution in study._cautions if caution.kind == MISFIT}
    notes = dict.fromkeys(note for study in studies for note in study.notes if note not in superseded)
    cautions = [caution for study in studies for caution in study.cautions if caution not in superseded]
    return list(notes), cautions


def _combined(studies: Sequence[Array], method: str) -> tuple[Array, Array]:
    """Return the hypotheses' log-likelihoods and penalties over all studies, each summed or averaged by `method`."""
    loglik, penalty = np.sum(studies, axis=0)
    if method == "added":
        return loglik, penalty
    if method == "equal":
        return loglik, penalty / len(studies)
    return loglik / len(studies), penalty / len(studies)
