"""Runs the notebooks in place, redraws the README's figure, and rewrites the expected printed results."""

import nbclient
import nbformat

import orderstat as ost
from tests import manual
from tests.helpers import ROOT
from tests.report import examples

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def executed(path):
    notebook = nbformat.read(path, as_version=4)
    return nbclient.NotebookClient(notebook, timeout=300, record_timing=False).execute()


def readme_figure():
    model = {"outcome": "post", "treatment": "therapy", "categorical": ["gender"], "continuous": ["pre"]}
    page = ost.fit_effects(ost.datasets.therapy(), **model).test("AE20 > AE10 > 0").to_html()
    figure = page[page.index("<svg ") + 5 : page.index("</svg>")]
    return f'<svg xmlns="http://www.w3.org/2000/svg" style="background: #fff; color: #1c2128" {figure}</svg>\n'


def main():
    for path in manual.PAGES:
        path.write_text(manual.refreshed(path), "utf-8")
    for name, result in examples.results().items():
        (examples.FOLDER / f"{name}.txt").write_text(examples.printed(result), "utf-8")
    (ROOT / "docs" / "order.svg").write_text(readme_figure(), "utf-8")
    for path in NOTEBOOKS:
        notebook = executed(path)
        for cell in notebook.cells:  # progress bars depend on the machine's speed
            if "outputs" in cell:
                cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
