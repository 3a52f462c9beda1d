"""Results as stored data."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._storage import FORMAT
from ..errors import DataError, caution_data, quietly
from ..inference.describing.overview import overview
from ..inference.estimating.quantities import read_hypothesis
from ..inference.fit import Fit
from ..inference.presentation import Result, model_data, records
from ..inference.simultaneous.bounds import bounded
from ..report.overview import Labels
from ..report.pages import render, screens
from ..report.words.plans import written_up
from .tables.sources import read_bytes
from .text.decoding import decode


@dataclass(frozen=True, eq=False, repr=False)
class SavedResult(Result):
    """A result that exists as plain data: that of a plan, or one loaded from a file.

    It prints and displays like the original. Read its numbers from `to_dict()`.
    `run_plan` and `load_result` have examples.
    """

    _content: Mapping[str, Any]

    def _data(self) -> Mapping[str, Any]:
        return self._content

    def apa(self, *, labels: Labels = None) -> str:
        """Return the paragraph for a paper; for a plan, the results section, with its correction and every test.

        `labels` maps columns, levels and names to your words for them, over those in a plan's `[labels]`.

        Returns
        -------
        str
        """
        return written_up(self.to_dict(), labels)

    def __repr__(self) -> str:
        more = ".details(), .apa(), .to_html()" if self._content["kind"] == "plan" else ".details(), .to_html()"
        return render.text(screens.screen(self.to_dict(), more))


def saved_bounds(fit: Fit, hypothesis: str, *, implied: bool = False, level: float = 0.95) -> SavedResult:
    """Return `Fit.bounds` as a result that can be printed and stored."""
    table = fit.bounds(hypothesis, implied=implied, level=level)
    content = {"hypothesis": hypothesis, "implied": implied, "level": level, "table": records(table), **table.attrs}
    content |= caution_data(table.attrs["cautions"])
    with quietly():
        model = fit._model.covering(hypothesis)
        stated = read_hypothesis(model, hypothesis)
    steps = bounded(model, stated, implied).steps
    content["overview"] = overview(model, stated, steps, sum(step.relation != "=" for step in stated.steps))
    return SavedResult({"kind": "bounds", **content, "model": model_data(fit._model)})


def load_result(path: str | os.PathLike[str]) -> SavedResult:
    """Load the JSON of any result: what `--output`, `--json` or `json.dump(result.to_dict(), ...)` wrote.

    Returns
    -------
    SavedResult

    Examples
    --------
    >>> import orderstat as ost
    >>> import json, pathlib, tempfile
    >>> result = ost.from_estimates({"b": 3.0}, [[1.0]]).test("b > 0")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "result.json")
    ...     _ = path.write_text(json.dumps(result.to_dict()))
    ...     ost.load_result(path).to_dict()["verdict"]
    'established'
    """
    path = Path(path)
    text = decode(read_bytes(path), path.name, has_option=False)
    try:
        content = json.loads(text)
        if content["format"] == FORMAT:
            result = SavedResult(content)
            result.to_html()  # everything that a report needs is there
            return result
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError) as error:
        raise DataError(
            f"{path.name} is not a complete orderstat result ({error!r}). Run the analysis again."
        ) from error
    raise DataError(
        f"{path.name} has format {content['format']!r}, but this version reads format {FORMAT}. Upgrade orderstat."
    )
