"""Where a command's result goes."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from .._storage import to_json, write_atomically
from ..errors import DataError
from ..files.tables.formats import files_read
from ..files.tables.sources import is_source
from ..inference.presentation import Result
from ..report.pages import render
from ..report.pages.export import to_csv
from ..report.pages.screens import screen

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
        self._in_detail = options.pop("details")
        if self._as_json and self._in_detail:
            raise DataError("--json holds all details already. Leave out one of --json and --details.")
        self._paths: dict[str, Path] = {flag: path for flag in _WRITERS if (path := options.pop(flag)) is not None}
        # What will really be written: links are followed, and `missing/..` cancels out.
        self._targets = {flag: Path(os.path.realpath(path)) for flag, path in self._paths.items()}
        if len(set(self._targets.values())) < len(self._targets):
            raise DataError("Two outputs have the same path. Give each its own.")
        self._sources = [source for file_given in inputs for source in files_read(file_given)]
        self._protect_inputs()
        for flag, target in self._targets.items():
            path = self._paths[flag]
            if not target.parent.is_dir() or (os.path.lexists(target) and not target.is_file()):
                raise DataError(f"--{flag} {path} must name an ordinary file in a folder that exists.")
            if not target.exists():
                continue
            with target.open("rb") as file:
                if not force and not file.read(100).startswith(_WRITERS[flag][1]):
                    raise DataError(f"{path} exists already. Choose another name, or replace it with --force.")

    def _protect_inputs(self) -> None:
        for flag, target in self._targets.items():
            if os.path.isfile(target) and any(is_source(target, source) for source in self._sources):
                raise DataError(f"--{flag} {self._paths[flag]} would overwrite an input. Choose another name.")

    def deliver(self, result: Result) -> None:
        """Write the result to each file that was asked for, and print it."""
        self._protect_inputs()  # only now is it known what came through a pipe
        for flag, target in self._targets.items():
            verb = "Replaced" if target.exists() else "Wrote"
            write_atomically(target, _WRITERS[flag][0](result))
            click.echo(f"{verb} {self._paths[flag]}", err=True)
        if self._as_json:
            click.echo(to_json(result.to_dict()).rstrip())
        else:
            click.echo(
                result.details() if self._in_detail else render.text(screen(result._shown(), "--details, --report"))
            )
