"""Every notebook runs, at a small size."""

import notebook_runner
import pytest
from support import SHARED, SMALL

OVERRIDES = f"RUNS, SPLITS, SETTINGS = 40, 1, {SMALL}"


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@pytest.mark.parametrize("path", notebook_runner.PATHS, ids=lambda path: path.stem)
def test_the_notebook_runs_and_draws(path):
    if path.stem == "real_data" and not (SHARED / "datasets").exists():
        pytest.skip("../shared/datasets is absent")
    shown = outputs(notebook_runner.execute(path, OVERRIDES))
    assert any("image/png" in output.get("data", {}) for output in shown)


def test_without_its_files_the_real_data_notebook_says_so(tmp_path):
    notebook = notebook_runner.execute(
        notebook_runner.FOLDER / "real_data.ipynb", f"FOLDER = {str(tmp_path)!r}"
    )
    assert [output["text"][:8] for output in outputs(notebook)] == ["Skipped."]
