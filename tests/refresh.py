"""Runs the manual and the notebooks in place, redraws the figures, and rewrites the expected printed results."""

import nbclient
import nbformat

from tests import abilities, idea, manual
from tests.helpers import ROOT
from tests.report import examples

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def executed(path):
    notebook = nbformat.read(path, as_version=4)
    return nbclient.NotebookClient(notebook, timeout=300, record_timing=False).execute()


def main():
    abilities.PAGE.write_text(abilities.refreshed(), "utf-8")
    for path in manual.PAGES:
        path.write_text(manual.refreshed(path), "utf-8")
    for name, result in examples.results().items():
        (examples.FOLDER / f"{name}.txt").write_text(examples.printed(result), "utf-8")
    manual.save(idea.figure(), ROOT / "docs" / "figures" / "idea.svg")
    for path in NOTEBOOKS:
        notebook = executed(path)
        for cell in notebook.cells:  # progress bars depend on the machine's speed
            if "outputs" in cell:
                cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
