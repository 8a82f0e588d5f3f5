import json
from pathlib import Path

NOTEBOOK = Path(__file__).parents[2] / "examples" / "twin_experiment.ipynb"


def test_the_notebook_runs_and_finds_the_truth(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for cell in json.loads(NOTEBOOK.read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec(compile("".join(cell["source"]), cell["id"], "exec"), names)
    table = names["table"]
    assert names["result"].converged
    assert ((table["mean"] - table["truth"]).abs() < 4 * table["sd"]).all()
    assert (tmp_path / "twin-results" / "report.html").exists()
