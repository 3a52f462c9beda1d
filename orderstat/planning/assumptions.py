"""A population in words, for the justification of a sample size."""

from collections.abc import Sequence

import numpy as np

from .._arrays import Array, gram
from .._options import joined
from .allocation import as_ratio
from .cells import Cells

_ERRORS = {"normal": "normal", "skewed": "skewed (exponential)", "heavy": "heavy-tailed (t with 5 degrees of freedom)"}


def numbers(values: Array) -> str:
    """Return the values as a list in words, or as one number if all read the same."""
    texts = [f"{value + 0.0:.4g}" for value in np.ravel(values)]
    return texts[0] if len(set(texts)) == 1 else joined(texts)


def sizes(shares: Array) -> str:
    """Return the group sizes in words, such as "group sizes in the ratio 2:1"."""
    ratio = as_ratio(shares)
    return "equal group sizes" if set(ratio.split(":")) == {"1"} else f"group sizes in the ratio {ratio}"


def of_cells(cells: Cells, names: Sequence[str], outcome: str, covariates: Sequence[str], errors: object) -> list[str]:
    """Return a phrase for each thing that a population assumes. `names` are those of its cells."""
    by_cell = joined(f"{mean + 0.0:.4g} for {name}" for mean, name in zip(cells.outcome_means, names, strict=True))
    assumed = [
        f"a mean {outcome} of {by_cell}",
        f"{_ERRORS.get(str(errors), 'user-defined')} errors with a standard deviation of {numbers(cells.sd)}",
    ]
    sds = np.sqrt(np.diagonal(gram(cells.root), axis1=1, axis2=2))
    for column, name in enumerate(covariates):
        assumed.append(
            f"a normal covariate {name} with a mean of {numbers(cells.means[:, column])}, a standard deviation of "
            f"{numbers(sds[:, column])}, and a slope of {numbers(cells.coefficients[:, column + 1])}"
        )
    for variable in dict.fromkeys(indicator.variable for indicator in cells.indicators):
        indicators = [indicator for indicator in cells.indicators if indicator.variable == variable]
        assumed.append(
            f"{len(indicators)} indicators of {variable} with loadings of "
            f"{numbers(np.array([indicator.loading for indicator in indicators]))} and error variances of "
            f"{numbers(np.array([np.mean(indicator.error_sd**2) for indicator in indicators]))}"
        )
    return assumed
