import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
SHRUNK = {
    r"^SIZE = \d+": "SIZE = 48",
    r"^n = \d+": "n = 4",
    r"updates=\d+": "updates=5",
    r"(run_study\(.*)size=\d+": r"\1size=48, quick=True",
}


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.slow
def test_it_runs_and_draws(path, tmp_path):
    notebook = nbformat.read(path, 4)
    for cell in notebook.cells if not "5" < path.name < "7" else ():
        for pattern, smaller in SHRUNK.items():
            cell.source = re.sub(pattern, smaller, cell.source, flags=re.M)
    notebook = NotebookClient(notebook, timeout=300).execute(cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2
