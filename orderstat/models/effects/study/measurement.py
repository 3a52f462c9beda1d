"""Which columns indicate each latent variable."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ....errors import DataError
from ....frames.columns import as_names


@dataclass(frozen=True)
class Measurement:
    """The measurement model: each latent variable's indicators, and the kind of their loadings."""

    indicators: Mapping[str, Sequence[str]]
    loadings: str = "congeneric"

    @classmethod
    def of(cls, given: Any, loadings: str, variables: Sequence[Any], columns: Iterable[Any]) -> "Measurement":
        """Check the option `measurement` against the model's variables and the data's columns, and return it."""
        if given is not None and not isinstance(given, Mapping):
            raise DataError("measurement must map each latent variable to its indicators, as in {'pre': ['y1', 'y2']}.")
        indicators = {
            str(name): list(map(str, as_names("measurement", listed))) for name, listed in (given or {}).items()
        }
        for name, indicator_names in indicators.items():
            if name not in map(str, variables):
                raise DataError(
                    f"The latent variable {name!r} is neither the outcome nor a continuous covariate. Use or remove it."
                )
            if name in map(str, columns):
                raise DataError(f"The latent variable {name!r} has the name of a column. Rename one of them.")
            if len(indicator_names) < 2:
                raise DataError(
                    f"The latent variable {name!r} is not identified with {len(indicator_names)} indicator(s). "
                    "Give at least two, or use the column as an observed variable."
                )
        if loadings != "congeneric" and not indicators:
            raise DataError("loadings applies to latent variables. Declare them with measurement.")
        return cls(indicators, loadings)

    def of_variable(self, name: str) -> Sequence[str]:
        """Return a variable's indicators. An observed variable is its only indicator."""
        return self.indicators.get(name, [name])

    def marker(self, name: str) -> str:
        """Return the marker indicator: the column that sets a variable's scale."""
        return self.of_variable(name)[0]
