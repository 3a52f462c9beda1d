"""A model described by plain options, fitted to a file: what commands and plans have in common."""

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..inference.fit import Fit
from ..models import family_of
from .tables import read_columns, read_table

FILE_OPTIONS = tuple(inspect.signature(read_table).parameters)[1:]


def fit_file(path: Path, reading: Mapping[str, Any], model: Mapping[str, Any]) -> Fit:
    family = family_of(model)
    family.check(model)
    return family.fit(data=read_columns(path, family.columns(model), **reading), **model)
