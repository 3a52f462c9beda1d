"""What all results share: plain data, and the displays that are made from it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from .._storage import FORMAT, plain
from ..errors import Caution, caution_data
from ..frames.selection import LeftOut
from ..report.overview import Labels
from ..report.pages import documents, render, screens
from .model import Model


class Text(str):
    """A string that shows as its lines, without quotes, also at a prompt."""

    def __repr__(self) -> str:
        return str(self)


class Result:
    """A result that can be printed, shown in a notebook, and stored as JSON."""

    def _data(self) -> Mapping[str, Any]:
        """Return the fields of `to_dict`, before they are made plain."""
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain JSON data, with `"format": 1`. Values that are not finite are `None`."""
        return dict(plain({"format": FORMAT, **self._data()}))

    def _shown(self, in_detail: bool = False) -> dict[str, Any]:
        """Return as much of `to_dict` as the screen needs or, `in_detail`, as the whole report needs."""
        return self.to_dict()

    def details(self) -> Text:
        """Return the whole report as text: every test with its null, every comparison, notes and assumptions."""
        return Text(render.text(documents.document(self._shown(in_detail=True))))

    def to_html(self, *, labels: Labels = None) -> str:
        """Return a self-contained HTML report. `labels` maps columns, levels and names to your words for them."""
        return render.page(screens.report(self._shown(in_detail=True), labels))

    def __repr__(self) -> str:
        return render.text(screens.screen(self._shown()))

    def _repr_html_(self) -> str:
        return render.fragment(screens.report(self._shown(in_detail=True)))


@dataclass(frozen=True, eq=False, repr=False)
class CautionedResult(Result):
    """A result that keeps its warnings.

    Attributes
    ----------
    cautions : tuple of str
        The text of every warning about the fit, or about this result. Each has a `kind`.
    """

    cautions: tuple[Caution, ...] = field(default=(), kw_only=True)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain JSON data, with `"format": 1`. Values that are not finite are `None`."""
        return {**super().to_dict(), **caution_data(self.cautions)}


def model_data(model: Model) -> dict[str, Any]:
    """Return the description of a model that every result stores under the key `model`."""
    return {
        "title": model.description.title,
        "outcome": model.description.outcome,
        "event": model.description.event,
        "nobs": model.description.nobs,
        "df": model.estimates.df.nominal,
        "legend": list(model.description.legend.items()),
        "assumptions": model.notes,
        "components": model.description.components,
        "left_out": [note for note in model.notes if isinstance(note, LeftOut)],
        "analysis": model.description.analysis,
        "methods": model.notes_for_a_paper,
        "groups": [
            {"factor": factor, "sizes": [{"label": label, "n": n} for label, n in sizes.items()]}
            for factor, sizes in model.description.groups.items()
        ],
    }


def records(table: pd.DataFrame, key: str = "name") -> list[dict[str, Any]]:
    """Return a table's rows as dictionaries, each with its index label under `key`."""
    return [{key: label, **row} for label, row in zip(table.index, table.to_dict("records"), strict=True)]


def frame(rows: Iterable[Mapping[str, Any]], key: str = "name") -> pd.DataFrame:
    """Return a table of these rows, indexed by their values under `key`."""
    return pd.DataFrame(list(rows)).set_index(key).rename_axis(None)
