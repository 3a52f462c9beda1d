"""The chance that a comparison will favour a hypothesis clearly enough."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from .._arrays import Array
from .._batches import generator
from .._options import joined, probability, real, whole_number
from ..errors import DataError, quietly
from ..frames.columns import as_names
from ..inference.comparing.comparison import Comparison
from ..inference.fit import Fit
from .analysis import Run
from .populations import AnyPopulation, analysis_of, study_in_words
from .results import Power, rate_columns, table_row

_BATCH = 2500
"""The draws that are made at once. Larger batches are quicker, but take more memory."""


@dataclass(frozen=True)
class Goal:
    """The GORICA weight that the hypothesis should reach, or its Bayes factor against every rival."""

    weight: float | None
    bayes_factor: float | None
    rivals: Any
    safeguard: str | None

    @property
    def is_set(self) -> bool:
        """Whether the user plans for a comparison. Arguments that do not go together raise a `DataError`."""
        if self.weight is None and self.bayes_factor is None:
            if as_names("rivals", self.rivals) or self.safeguard != "complement":
                raise DataError("rivals and safeguard belong to a comparison. Give weight or bayes_factor too.")
            return False
        if self.weight is not None and self.bayes_factor is not None:
            raise DataError("Give either weight or bayes_factor.")
        if self.weight is not None:
            probability("weight", self.weight)
        elif real("bayes_factor", self.bayes_factor) <= 0:
            raise DataError(f"bayes_factor must be positive, not {self.bayes_factor!r}.")
        return True

    def is_met(self, support: Array) -> Array:
        """Return for each row of `(draws, hypotheses)` log support whether its first hypothesis reaches the goal."""
        if self.bayes_factor is None:
            return np.asarray(special.softmax(support, axis=1)[:, 0] >= (self.weight or 0))
        return np.asarray(support[:, 0] - support[:, 1:].max(axis=1) >= np.log(self.bayes_factor))

    def __str__(self) -> str:
        if self.bayes_factor is None:
            return f"a GORICA weight of at least {self.weight:g}"
        return f"a Bayes factor of at least {self.bayes_factor:g}"


class SupportCurve:
    """The chance that a comparison reaches a `Goal`, as a function of the sample size.

    Every size gets the same random numbers.
    """

    test = "support"
    tests = (test,)
    guide = None

    def __init__(self, population: AnyPopulation, hypothesis: Any, goal: Goal, run: Run) -> None:
        if misplaced := [key for key in ("statistic", "estimate", "errors", "type_b", "claim") if key in run.options]:
            raise DataError(f"{misplaced[0]} does not apply to a comparison. Leave it out.")
        self._analysis = analysis_of(population, run.options, run.method)
        self.most_observations = self._analysis.most_observations
        rivals = list(goal.rivals.values()) if isinstance(goal.rivals, Mapping) else as_names("rivals", goal.rivals)

        @cache
        def compared(ideal: Fit) -> Comparison:
            criterion = "gorica" if goal.bayes_factor is None else "bf"
            with quietly():
                return ideal.compare([hypothesis, *rivals], criterion=criterion, safeguard=goal.safeguard)

        self._compared = compared
        self._comparison = compared(self._analysis.ideal)
        self._study = study_in_words(population, self._analysis, hypothesis)
        self._goal = goal
        self._run = run
        self.draws = 10_000 if run.draws is None else whole_number("draws", run.draws, most=10**7)

    def grows(self, test: str) -> bool:
        return True  # the search finds out

    def is_quick(self, n: int) -> bool:
        return True

    def at(self, n: int) -> dict[str, Any]:
        """Return the table's row for this sample size, from normal draws of the estimates."""
        if (near := self._analysis.ideal_near(n)) is None:
            return table_row(self._analysis.allocation, n, rate_columns("support", 0, self.draws), self.draws)
        ideal, size = near
        evidence = self._compared(ideal)._evidence
        assert evidence is not None
        df_per_observation = max(1, round(evidence.df / size)) if np.isfinite(evidence.df) else 0
        df = evidence.df - (size - n) * df_per_observation
        hits = 0
        for start in range(0, self.draws, _BATCH) if df > 0 else ():
            count = min(_BATCH, self.draws - start)
            rng = generator(self._run.seed, start)
            support = evidence.support(np.zeros(evidence.dimension), count, rng, df, n / size)
            hits += int(self._goal.is_met(support).sum())
        columns = rate_columns("support", hits / self.draws, self.draws)
        return table_row(self._analysis.allocation, n, columns, failed=0 if df > 0 else self.draws)

    def out_of_reach(self, largest: int, target: float) -> DataError:
        """Return the error that says that even the `largest` size misses the target."""
        return DataError(
            f"Even {largest:,} {self._study.get('counted', 'observations')} do not give a power of {target:g}. The "
            f"chance is then {self.at(largest)['support']:.2f}: either the population does not clearly satisfy the "
            "hypothesis, or a rival that contains it (as the complement of an equality does) caps its support."
        )

    def result(self, rows: list[dict[str, Any]]) -> Power:
        """Return the result that has these rows, with notes on what was compared."""
        stated, *others = self._comparison._labels.values()
        notes = (
            f"'support' is the chance of {self._goal} for H1, the hypothesis, against: {'; '.join(others)}.",
            f"Each row rests on {self.draws:,} draws (seed {self._run.seed}) from the normal approximation of the "
            "estimates; ± is the Monte Carlo error.",
            *self._analysis.cautions,
            *self._analysis.notes,
        )
        rivals = [
            {"not H1": "its complement", "no restriction": "the unconstrained hypothesis"}.get(text, text)
            for text in others
        ]
        study = {**self._study, "goal": f"{self._goal} against {joined(rivals)}"}
        planned = (stated, self._run.alpha, "simulation", self.draws, self._run.seed, notes, tuple(rows))
        return Power(*planned, cautions=tuple(self._analysis.cautions), _study=study, _test="support")
