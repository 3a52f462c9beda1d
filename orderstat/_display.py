"""A small table for a notebook, for objects that are no results and have no report."""

from collections.abc import Iterable, Sequence
from html import escape


def html_table(caption: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a captioned HTML table of escaped texts, which MathJax leaves alone."""
    head = "".join(f"<th>{escape(cell)}</th>" for cell in header)
    body = "".join("<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>" for row in rows)
    lines = "<br>".join(map(escape, caption.splitlines()))
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{lines}</p>'
        f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>"
    )
