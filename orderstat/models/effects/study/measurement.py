"""Which columns indicate each latent variable."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ....errors import DataError
from ....frames.columns import as_names


@dataclass(frozen=True)
class Measurement:
    indicators: Mapping[str, Sequence[str]]
    loadings: str = "congeneric"

    @classmethod
    def of(cls, given: Any, loadings: str, variables: Sequence[Any], columns: Iterable[Any]) -> "Measurement":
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
        return self.indicators.get(name, [name])

    def marker(self, name: str) -> str:
        """The column that sets a variable's scale."""
        return self.of_variable(name)[0]
