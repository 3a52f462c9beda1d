"""Bundled example data."""

from pathlib import Path

import pandas as pd

__all__ = ["salary", "therapy"]


def therapy() -> pd.DataFrame:
    """Return a simulated, non-randomized therapy study of 1,000 people.

    It follows tables 1 and 2 of Keck, Mayer and Rosseel (2021). The columns are `therapy` (wait-list,
    conventional, innovative), `gender`, and mental health before (`pre`) and after (`post`).

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> therapy().head(2)
          therapy gender   pre  post
    0  innovative   male  1.31  0.06
    1  innovative   male  1.52  1.50
    """
    order = pd.CategoricalDtype(["wait-list", "conventional", "innovative"])
    return pd.read_csv(Path(__file__).with_name("therapy.csv"), dtype={"therapy": order})


def salary() -> pd.DataFrame:
    """Return Maxwell's hypothetical salaries of 22 employees by `Gender` and `Degree`, from Steiger (2011).

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> salary()["Gender"].value_counts().to_dict()
    {'Female': 12, 'Male': 10}
    """
    return pd.read_csv(Path(__file__).with_name("salary.csv"))
