"""Every notebook runs, at a small size."""

import notebook_runner
import pytest
from support import SMALL

OVERRIDES = f"RUNS, MANY_RUNS, STEPS, SETTINGS = 40, 40, 30, {SMALL}"


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@pytest.mark.parametrize("path", notebook_runner.PATHS, ids=lambda path: path.stem)
def test_the_notebook_runs_and_draws(path):
    shown = outputs(notebook_runner.execute(path, OVERRIDES))
    assert any("image/png" in output.get("data", {}) for output in shown)
