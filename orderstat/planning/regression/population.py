"""The population of a study that a regression of any family will analyse."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._batches import Seed, generator, resolve_seed
from ..._display import html_table
from ..._options import joined, whole_number
from ...frames.columns import Table, label
from ...inference.fit import Fit
from ..allocation import MOST_ROWS
from . import words
from .pilot import pilot_truth
from .stated import shares_of, stated_truth
from .truth import Truth


@dataclass(frozen=True, eq=False, repr=False)
class RegressionPopulation:
    """The population that a planned study would sample, for any model of `fit_regression`.

    It goes wherever a `Population` does. `n` counts the units of the first random term, and without one the rows.
    Print it to see what was understood.

    Parameters
    ----------
    formula : str
        That of the planned analysis.
    expected : table
        A row for each condition, with its predictors. The outcome's column holds its mean, probability or rate; or the
        median of an exponential time; or for an ordinal outcome, the log odds ratio against the condition that has 0.
        With random terms, these are a typical unit's; with covariates, they hold at the covariates' means.
    family, link : str, optional
        As in `fit_regression`.
    sd : float, optional
        The *residual* standard deviation of a normal outcome, which is without the random effects and covariates;
        1 by default.
    dispersion : float, optional
        The variance is `mean + dispersion * mean^2` for negative binomial counts, and `dispersion * mean^2` for a gamma
        outcome. For Poisson counts and binomial tables it multiplies the variance.
    categories : list, optional
        The shares of an ordinal outcome's categories, from the lowest up, in the condition that has 0.
    follow_up : float, optional
        The time at which all who have had no event are censored.
    random : mapping, optional
        For each grouping, on the link's scale: a standard deviation; or with slopes, one for each of its term's
        columns, or their covariance matrix.
    within : list of str, optional
        The columns of `expected`, and the covariates, that vary inside a unit.
    replicates : int
        The rows for each unit and condition.
    units : mapping, optional
        The numbers of the other units. Each is crossed with every unit and condition, unless the formula nests it.
    shares : list or mapping, optional
        Relative numbers of units in the conditions between units; equal by default.
    covariates : mapping, optional
        For each normal covariate, a mapping with its `slope` on the link's scale, and its `mean` (0) and `sd` (1).
    dropout : float, optional
        The share of the units that leave, at a constant rate, by the last level of the first column in `within`; or
        by `follow_up`.

    Examples
    --------
    >>> expected = {"arm": ["control", "treated"], "y": [0, 0.5]}
    >>> schools = RegressionPopulation("y ~ arm + (1 | school)", expected, random={"school": 0.4}, replicates=20)
    >>> schools.draw(10, rng=1).shape
    (200, 3)
    """

    _truth: Truth

    def __init__(
        self,
        formula: str,
        expected: Table,
        *,
        family: str = "gaussian",
        link: str | None = None,
        sd: float | None = None,
        dispersion: float | None = None,
        categories: Sequence[float] | None = None,
        follow_up: float | None = None,
        random: Mapping[str, Any] | None = None,
        within: Sequence[str] = (),
        replicates: int = 1,
        units: Mapping[str, int] | None = None,
        shares: Any = None,
        covariates: Mapping[str, Mapping[str, float]] | None = None,
        dropout: float | None = None,
    ) -> None:
        given = {
            "family": family,
            "sd": sd,
            "dispersion": dispersion,
            "categories": categories,
            "follow_up": follow_up,
            "random": random,
            "within": within,
            "replicates": replicates,
            "units": units,
            "shares": shares,
            "covariates": covariates,
            "dropout": dropout,
        }
        vars(self)["_truth"] = stated_truth(formula, expected, {"family": family, "link": link}, given)

    @classmethod
    def _of(cls, truth: Truth) -> "RegressionPopulation":
        population = cls.__new__(cls)
        vars(population)["_truth"] = truth
        return population

    @classmethod
    def from_fit(cls, fit: Fit, *, effects: Mapping[str, float] | None = None) -> "RegressionPopulation":
        """Return the population that a pilot estimates, with its formula, design, coefficients and variances.

        A new study's units are drawn from the pilot's, with their rows and covariates, in the same shares of the
        factors between them. Other units that they have in common, such as items, keep their number.

        Parameters
        ----------
        fit : Fit
            From `fit_regression` or `fit_linear`.
        effects : mapping, optional
            New values for some of `fit.params`. A pilot's effects are noisy, and too large if it was chosen for its
            success, so give the smallest that would matter.

        Returns
        -------
        RegressionPopulation

        Examples
        --------
        >>> import orderstat as ost
        >>> pilot = ost.fit_linear("Salary ~ Gender", ost.datasets.salary())
        >>> planned = RegressionPopulation.from_fit(pilot, effects={"Gender[T.Male]": 2})
        >>> planned.expected["Salary"].diff().round(2).tolist()[1]
        2.0
        """
        return cls._of(pilot_truth(fit, effects))

    @property
    def formula(self) -> str:
        """The formula that `fit_regression` takes with the drawn data."""
        return self._truth.formula

    @property
    def expected(self) -> pd.DataFrame:
        """The expected value of the outcome in each condition."""
        return self._truth.expected.copy()

    def draw(self, n: int, *, rng: Seed = None) -> pd.DataFrame:
        """Return a simulated data set of `n` units, sorted by condition.

        Returns
        -------
        DataFrame
        """
        source = rng if isinstance(rng, np.random.Generator) else generator(resolve_seed(rng))
        return self._truth.draw(whole_number("n", n, most=MOST_ROWS), source)

    @property
    def _fixed_shares(self) -> Array | None:
        return self._truth.design.shares

    def _with_allocation(self, allocation: Any) -> "RegressionPopulation":
        design = self._truth.design
        design = replace(design, shares=shares_of(design.groups, "allocation", allocation))
        return self._of(replace(self._truth, design=design))

    def _in_words(self) -> dict[str, Any]:
        return words.in_words(self._truth)

    @property
    def _understood(self) -> list[str]:
        """The lines that tell the user how the arguments were understood."""
        truth = self._truth
        counted = f"n counts {words.counted(truth)}"
        if sizes := words.sizes(truth):
            counted += f", with {sizes} by {joined(truth.design.groups.columns)}"
        assumed = [*filter(None, [truth.pilot]), *words.of_design(truth), *words.of_spread(truth)]
        return [
            f"Population for {truth.formula}",
            f"{counted}. It assumes:",
            *(f"- {assumption}" for assumption in assumed),
        ]

    def __repr__(self) -> str:
        lines = [fill(line, 100, subsequent_indent="  ") for line in self._understood]
        table = self._truth.expected.to_string(index=False, max_rows=24, float_format="{:.4g}".format)
        return "\n".join([*lines, f"- this {words.expected_value(self._truth)}:", table])

    def _repr_html_(self) -> str:
        """Return the expected values as a table for notebooks, with the assumptions as its caption."""
        table = self._truth.expected
        rows = ([*map(label, levels), f"{value:.4g}"] for *levels, value in table.head(100).itertuples(index=False))
        caption = "\n".join([*self._understood, f"- this {words.expected_value(self._truth)}:"])
        return html_table(caption, list(table.columns), rows)
