"""The notebook runs in a real kernel, and its story is true."""

from pathlib import Path

import pytest

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")

ROOT = Path(__file__).parents[2]
STORY = """
import numpy as np
assert np.allclose(discharged[["compact", "estate", "van"]], [10, 15, 10], atol=1e-4), discharged
assert np.isclose(prices.loc["estate", "shadow_price"], 0.12 / 0.95**2 - 0.30, atol=1e-4), prices
assert np.isclose(costs.loc[15, "V2G with warranty"], result.objective, atol=1e-3), costs
assert (costs["V2G"] <= costs["V2G with warranty"] + 1e-3).all(), costs
gain = costs.loc[15] - costs.loc[33]
assert gain["V2G with warranty"] < 0.5 and gain["V2G"] > 3, costs
"""


def test_the_notebook_runs_and_stores_no_output(tmp_path, one_core):
    notebook = nbformat.read(ROOT / "notebooks" / "case-study.ipynb", as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    notebook.cells.append(nbformat.v4.new_code_cell(STORY))
    nbclient.NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    shown = {
        cell.source.splitlines()[-1]: output.data
        for cell in notebook.cells
        for output in cell.get("outputs", ())
        if "data" in output
    }
    assert all("<table" in shown[name]["text/html"] for name in ("scenario", "result", "study"))
