import json
from pathlib import Path

NOTEBOOK = Path(__file__).parents[2] / "examples" / "twin_experiment.ipynb"


def test_the_notebook_runs_and_finds_the_truth(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for cell in json.loads(NOTEBOOK.read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec(compile("".join(cell["source"]), cell["id"], "exec"), names)
    twin = names["twin"]
    table = names["result"].summary().assign(truth=twin.statistics | twin.parameters | twin.derived)
    assert names["result"].converged
    assert ((table["mean"] - table["truth"]).abs() < 4 * table["sd"]).all()
    assert (tmp_path / "twin-results" / "report.html").exists()


def test_it_is_stored_with_its_outputs():
    cells = [x for x in json.loads(NOTEBOOK.read_text("utf-8"))["cells"] if "outputs" in x]
    assert [x["execution_count"] for x in cells] == list(range(1, len(cells) + 1))
    assert {out["output_type"] for x in cells for out in x["outputs"]} == {"execute_result"}
