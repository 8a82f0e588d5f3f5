import tomllib
from importlib.metadata import EntryPoint

import pytest

from abmda._cli import main
from abmda._plugin import catalogue

PLUGIN = '''
import abmda

class Walk(abmda.Model):
    """Goes \\x1b[31m somewhere."""

    axes = {"side": ("in", "out")}
    actions = ("stay", "go")

    def __init__(self, pace=0.5):
        self.pace = pace

    def timestep(self, agent, world, p):
        go = self.pace if type(world.count()) is int else 0.5
        return {"go": go, "stay": 1 - go}

    def effect(self, agent, action):
        return [agent.replace(side="out") if action == "go" else agent]

@abmda.hookimpl
def register_models(register):
    register("walk", Walk)
'''
RUN = """
steps = 2
plugins = ["walk.py"]
model = {{ name = "walk", pace = {pace} }}
inject = [{{ name = "fixed", where = {{ t = 0 }}, count = 2 }}]
"""


@pytest.fixture
def abmda(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "walk.py").write_text(PLUGIN)

    def run(*arguments):
        with pytest.raises(SystemExit) as ended:
            main(list(arguments))
        return ended.value.code, *capsys.readouterr()

    return run


def test_check_reports_every_check_and_exits_2_if_one_fails(abmda, tmp_path, monkeypatch):
    (tmp_path / "run.toml").write_text(RUN.format(pace=0.5))
    code, out, _ = abmda("check", "run.toml", "--runs", "20")
    assert (code, out.count("  ok  ")) == (0, 5) and "2 states (side: 2)" in out
    (tmp_path / "run.toml").write_text(RUN.format(pace=0.9))
    code, _, err = abmda("check", "run.toml", "--runs", "0")
    assert code == 2 and "walk.py, line 13" in err
    # As if the fault were too rare for the shorter test that is made on compiling.
    monkeypatch.setattr("abmda._problem.authority.Authority.at_set_up", lambda *_: None)
    code, out, err = abmda("check", "run.toml", "--runs", "0")
    assert (code, out.count("  ok  ")) == (2, 3) and "1 check failed" in err
    assert "FAILED   traced and direct" in out and "walk.py, line 13" in out and "skipped" in out


def test_plugins_lists_origins_and_arguments(abmda):
    code, out, err = abmda("plugins", "walk.py")
    assert (code, err) == (0, "")
    assert "(abmda._builtin)" in out and "poisson-count(rate=1.0, background=0.0)" in out
    assert "walk.py\n  model     walk(pace=0.5)" in out and "\x1b" not in out


def test_a_plugin_that_does_not_load_is_named_and_stops_nothing(abmda, monkeypatch):
    points = [
        EntryPoint("broken", "no_such_module", "abmda"),
        *catalogue.entry_points(group="abmda"),
    ]
    monkeypatch.setattr(catalogue, "entry_points", lambda group: points)
    monkeypatch.setattr(catalogue, "_installed", catalogue._installed.__wrapped__)
    code, out, err = abmda("plugins")
    assert code == 0 and "cat-mouse" in out
    assert "broken (no_such_module) did not load" in err and "No module named" in err


def test_two_claims_to_one_name_are_an_error_that_names_both(abmda, tmp_path):
    (tmp_path / "twin.py").write_text(PLUGIN)
    code, out, err = abmda("plugins", "walk.py", "twin.py")
    assert code == 2 and "cat-mouse" in out
    assert "walk.py and twin.py both claim the model 'walk'" in err


def test_a_name_in_a_file_hides_that_of_an_installed_plugin(tmp_path):
    file = tmp_path / "mine.py"
    file.write_text(PLUGIN.replace('"walk"', '"renewal"'))
    assert "abmda-epidemics" in catalogue.catalogue().item("model", "renewal").origin
    assert catalogue.catalogue([file]).item("model", "renewal").origin == str(file)


def test_new_plugin_derives_its_names(abmda, tmp_path):
    assert abmda("new-plugin", "abmda-Sea_Trout")[0] == 0
    folder = tmp_path / "abmda-Sea_Trout"
    project = tomllib.loads((folder / "pyproject.toml").read_text())["project"]
    (package,) = project["entry-points"]["abmda"].values()
    assert 'register("sea-trout", ' in (folder / "src" / package / "__init__.py").read_text()
    assert tomllib.loads((folder / "example/run.toml").read_text())["model"]["name"] == "sea-trout"
    assert sorted(each.name for each in tmp_path.iterdir()) == [folder.name, "walk.py"]


@pytest.mark.parametrize(
    "name", ["", "../up", "a b", "9lives", "class", "numpy", "abmda", "json", "cat-mouse", "mine"]
)
def test_new_plugin_refuses_a_name_that_would_do_harm(abmda, tmp_path, name):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/notes.txt").write_text("kept")
    before = sorted(tmp_path.rglob("*"))
    code, _, err = abmda("new-plugin", name)
    assert code == 2 and name.replace("-", "") in err.replace("-", "")
    assert sorted(tmp_path.rglob("*")) == before
