"""Running the notebooks. As a program, it stores the outputs of those given, or of all."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"
PATHS = sorted(FOLDER.glob("*.ipynb"))


def execute(path, overrides=""):
    """`overrides` is code to run after the cell that is tagged `parameters`."""
    notebook = nbformat.read(path, as_version=4)
    for cell in notebook.cells:
        if overrides and "parameters" in cell.metadata.get("tags", []):
            cell.source += f"\n{overrides}"
    resources = {"metadata": {"path": FOLDER}}
    return NotebookClient(notebook, timeout=900, record_timing=False, resources=resources).execute()


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]) if sys.argv[1:] else PATHS:
        notebook = execute(path)
        # Progress bars and warnings carry times and paths.
        for cell in notebook.cells:
            if cell.cell_type == "code":
                cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        notebook.metadata.pop("language_info", None)
        nbformat.write(notebook, path)
