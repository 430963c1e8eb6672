import re

import nbformat
import pytest
from nbclient import NotebookClient

from tests.support.shared import ROOT


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_ends_with_its_result(path, monkeypatch, store):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = NotebookClient(nbformat.read(path, as_version=4), timeout=240).execute()
    (last, *_) = notebook.cells[-1].outputs[::-1]
    if path.stem == "tune_and_test":
        assert re.search(r"(?s)Ours &.*\\textbf.*Holm|Ours & \\textbf.*Holm", last["text"])
    else:
        assert any("image/png" in output.get("data", {}) for output in notebook.cells[-1].outputs)
