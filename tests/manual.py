"""Runs the manual's examples, to write what they print and draw into its pages."""

import contextlib
import doctest
import io
import re
import tempfile
import textwrap
import warnings

import matplotlib
import matplotlib.pyplot as plt

from orderstat import OrderstatWarning
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
_BLOCK = re.compile(r"^```pycon\n(.*?)^```\n(?:\n!\[[^\n]*?\]\(([\w/.-]+\.svg)\))?", re.DOTALL | re.MULTILINE)
_EXAMPLE = re.compile(r"^(>>> .*\n(?:\.\.\.(?: .*)?\n)*)((?:(?!>>> ).*\n)*)", re.MULTILINE)


def without_blank_lines(text):
    """A printed result has some, which would end what doctest expects."""
    return re.sub(r"\n\n(?=[^\n>])", "\n", text)


@contextlib.contextmanager
def printed_warnings():
    """Our own warnings are part of what an example shows."""

    def show(message, category, *_):
        if issubclass(category, OrderstatWarning):
            print(f"OrderstatWarning: {message}")

    with warnings.catch_warnings(action="always", category=OrderstatWarning):
        warnings.showwarning = show
        yield


def refreshed(path):
    """The page with each example's output and figure. Output that is abridged, or an error, stays."""
    names = {}

    def example(found):
        source, shown = found.groups()
        if "Traceback" in shown or source.startswith(">>> #"):
            return found[0]
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(re.sub(r"(?m)^(>>>|\.\.\.) ?", "", source) + "\n", str(path), "single"), names)
        text = printed.getvalue()
        flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        if doctest.OutputChecker().check_output(shown, text, flags):
            return found[0]
        is_prose = text.count("\n") == 1
        return source + (
            textwrap.fill(text, 100, break_on_hyphens=False, break_long_words=False) + "\n" if is_prose else text
        )

    def block(found):
        plt.close("all")
        text = _EXAMPLE.sub(example, found[1])
        if found[2]:
            save(plt.figure(plt.get_fignums()[0]), path.parent / found[2])
        return found[0].replace(found[1], text)

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), printed_warnings():
        return _BLOCK.sub(block, path.read_text("utf-8"))


def save(figure, path):
    with matplotlib.rc_context({"svg.hashsalt": "", "svg.fonttype": "none"}):
        figure.savefig(path, metadata={"Date": None, "Creator": None})
    if figure.get_figwidth() < 6:
        path.write_text(re.sub(r'(width|height)="([\d.]+)pt"', _enlarged, path.read_text("utf-8"), count=2), "utf-8")


def _enlarged(size):
    """A journal's column is small on a screen."""
    return f'{size[1]}="{1.3 * float(size[2]):.0f}pt"'
