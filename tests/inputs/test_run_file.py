import numpy as np
import pytest

import abmda
from abmda._cli import main
from tests.inputs.helpers import COUNTS, ROWS, RUN_FILE, rows_of, run_file, written


def test_a_run_file_and_python_give_one_problem(tmp_path):
    study = abmda.Study(
        abmda.load_model("cat-mouse"),
        6,
        parameters={"seen": abmda.Uniform(0.2, 0.9)},
        inject=[abmda.Inject("poisson", where={"t": 0}, rate=0.8)],
        observe=[abmda.Observe("binomial-count", written(tmp_path, COUNTS), p="seen")],
        statistics={"cats": {"t": 0, "species": "cat"}},
    )
    assert abmda.load(run_file(tmp_path))._compile().fingerprint == study._compile().fingerprint


@pytest.mark.parametrize(
    "content",
    [
        RUN_FILE.encode("utf-8-sig"),
        RUN_FILE.replace("\n", "\r\n").encode("utf-16"),
        f"# Zählung\r\nformat = 1\r\n{RUN_FILE}".encode("cp1252"),
        RUN_FILE.replace('"counts.csv"', r"'.\counts.csv'"),
    ],
    ids=["mark", "UTF-16", "code page", "backslash"],
)
def test_a_run_file_reads_the_same_however_it_was_saved(tmp_path, content):
    study = abmda.load(run_file(tmp_path, content))
    assert rows_of(study._specification().observations[0]) == ROWS


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("steps", "step", "line 1: unknown key 'step': did you mean 'steps'"),
        ("= 6", '= "6"', "line 1: steps must be a whole number"),
        ("= 6", "= -1", "line 1: steps must be a whole number from 0"),
        ("= 6", "= 6\nformat = 2", "line 2: format = 2.*upgrade"),
        ("= 6", "= 6\nfermionic = True", "line 2: this is not valid TOML.*lower case"),
        ("= 6", '= 6\nplugins = ["gone.py"]', "line 2: .*gone.py does not exist"),
        ("cat-mouse", "cat-mous", "line 4: unknown model 'cat-mous': did you mean 'cat-mouse'"),
        ('"cat-mouse"', '"predator-prey"\nsise = 3', "line 5: .*'sise': did you mean 'size'"),
        ('"uniform"', '"unifrom"', "line 7: unknown prior 'unifrom': did you mean 'uniform'"),
        ("low = 0.2", "low = 2", "line 7: a uniform needs finite low < high"),
        ("[parameters]", "[parameters]\nsen = 1", "line 7: unknown parameter 'sen': .*'seen'"),
        ("[[inject]]", "[inject]", r"line 9: write \[\[inject\]\]"),
        ('name = "poisson"', 'nmae = "poisson"', "line 10: inject needs name.*'nmae'"),
        ('"poisson"', '"poison"', "line 10: unknown injection 'poison': did you mean 'poisson'"),
        ("{ t = 0 }", "{ t = 9 }", "line 11: t = 9 is out of range"),
        ("{ t = 0 }", "{ t = [[0, 1]] }", "line 11: t = .* must be one value"),
        ("rate = 0.8", "rat = 0.8", "line 12: unknown key of poisson 'rat': did you mean 'rate'"),
        ("rate = 0.8", "", "line 9: poisson needs 'rate'"),
        ("rate = 0.8", "rate = [1]", "line 12: rate must be a number or a formula"),
        ("rate = 0.8", "rate = -1", "line 9: .*must not be negative"),
        ("rate = 0.8", 'rate = "1 +"', "line 12: '1 \\+' is not a number, a name or a formula"),
        ("rate = 0.8", 'rate = { prior = "gamma" }', "line 12: rate cannot take a prior here"),
        ("counts.csv", "count.csv", "line 16: .*does not exist.*did you mean 'counts.csv'"),
        ('file = "counts.csv"', "", "line 14: binomial-count has no readings"),
        ('p = "seen"', 'p = "seen"\nwide = "sied"', "line 18: .*did you mean 'side'"),
        ('p = "seen"', 'p = "seen"\nignore = [1]', "line 18: ignore must be text"),
        ('p = "seen"', 'p = "sean"', "line 14: .*'sean': did you mean 'seen'"),
        ('species = "cat" }', 'specie = "cat" }', "line 20: .*did you mean 'species'"),
        ("= 6", '= 6\n[dates]\norigin = 2024\nstep = "1 dya"', "line 4: .*did you mean 'day'"),
        ("[statistics]", '[[observe]]\nname = """\npresense"""', "line 20: unknown operator"),
    ],
)
def test_a_bad_run_file_is_refused_with_its_line_and_cause(tmp_path, old, new, message):
    assert old in RUN_FILE
    with pytest.raises(abmda.InputError, match=f"run.toml, {message}"):
        abmda.load(run_file(tmp_path, RUN_FILE.replace(old, new, 1)))._compile()


def test_the_command_exits_2_with_no_traceback(tmp_path, capsys):
    path = run_file(tmp_path, counts=COUNTS.replace("mouse", "muose"))
    with pytest.raises(SystemExit) as stop:
        main(["run", str(path), "--out", str(tmp_path / "out"), "--cores", "1"])
    assert stop.value.code == 2
    assert "counts.csv, line 2: unknown species label 'muose'" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_dates_serve_in_selectors_and_reach_the_results(tmp_path):
    text = RUN_FILE.replace("{ t = 0, species", "{ t = 2024-03-08, species")
    study = abmda.load(run_file(tmp_path, f'{text}[dates]\norigin = 2024-03-01\nstep = "1 week"'))
    assert study._specification().statistics["cats"].low[0, 0] == 1
    result = abmda.run(study, seed=1, draws=10, chains=1, cores=1, quiet=True)
    assert result.occupancy["date"].values[2] == np.datetime64("2024-03-15")
