"""Where a command's result goes."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from .._storage import to_json, write_atomically
from ..errors import DataError
from ..inference.presentation import Result
from ..report.export import to_csv

_WRITERS: dict[str, tuple[Callable[[Result], str], tuple[bytes, ...]]] = {
    "output": (lambda result: to_json(result.to_dict()), (b'{\n  "format": 1,\n  "kind"',)),
    "report": (Result.to_html, (b'<!DOCTYPE html>\n<html lang="en" data-generator="orderstat">',)),
    "csv": (lambda result: to_csv(result.to_dict()), ()),
}
"""For each flag: what it writes, and how orderstat's own files of that kind begin."""


class Outputs:
    """Takes the output flags out of `options`, and checks them before any work is done."""

    def __init__(self, options: dict[str, Any], *inputs: Path) -> None:
        self._as_json, force = options.pop("as_json"), options.pop("force")
        self._paths: dict[str, Path] = {flag: path for flag in _WRITERS if (path := options.pop(flag)) is not None}
        if len({path.resolve() for path in self._paths.values()}) < len(self._paths):
            raise DataError("Two outputs have the same path. Give each its own.")
        for flag, path in self._paths.items():
            if not path.resolve().parent.is_dir() or (path.exists() and not path.is_file()):
                raise DataError(f"--{flag} {path} must name an ordinary file in a folder that exists.")
            if not path.exists():
                continue
            if any(source.exists() and path.samefile(source) for source in inputs):
                raise DataError(f"--{flag} {path} would overwrite an input. Choose another name.")
            with path.open("rb") as file:
                if not force and not file.read(100).startswith(_WRITERS[flag][1]):
                    raise DataError(f"{path} exists already. Choose another name, or replace it with --force.")

    def deliver(self, result: Result) -> None:
        for flag, path in self._paths.items():
            verb = "Replaced" if path.exists() else "Wrote"
            write_atomically(path.resolve(), _WRITERS[flag][0](result))
            click.echo(f"{verb} {path}", err=True)
        click.echo(to_json(result.to_dict()).rstrip() if self._as_json else repr(result))
