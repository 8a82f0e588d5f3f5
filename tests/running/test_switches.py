"""Listing a run's moves, switching them off, and adding one from a plugin."""

import pytest

import abmda
from abmda._samplers.basis import walk
from abmda._samplers.blocks.sampler import BlockSampler
from abmda._samplers.chain import Chain
from abmda._samplers.guided.tuning import SWEEP_NAMES
from abmda._samplers.lineage import records
from abmda._samplers.switches import MOVES, Switches
from tests.harness import misses
from tests.running.cases import assert_same, command, run
from tests.samplers.posteriors import draws_of, new_chain
from tests.samplers.test_chain import breeders
from tests.samplers.test_hierarchies import COUNTS, survey

PLUGIN = """\
import abmda

def heavy_tailed(point, fit, rng):
    return point + fit.step * fit.root @ rng.standard_t(3, len(point)), 0.0

@abmda.hookimpl
def register_moves(register):
    register("heavy-tailed", heavy_tailed)
"""
OF_THETA = frozenset(name for name in MOVES if name.startswith("theta-")) | {"whole-trajectory"}


def drifting(point, fit, rng):
    """A step that leans upward, so that its ratio matters."""
    normal = rng.normal(0.5, 1, len(point))
    return point + fit.step * fit.root @ normal, -normal.sum()


def test_every_move_that_a_sampler_counts_is_listed(capsys):
    assert MOVES.keys() >= {*records.MOVE_NAMES, *walk.MOVE_NAMES, *SWEEP_NAMES}
    assert command("moves") == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == list(MOVES)


@pytest.mark.filterwarnings("ignore:the move")
@pytest.mark.parametrize(
    ("sampler", "name", "is_needed"),
    [("lineage", "exchange", False), ("basis", "informed-step", True), ("basis", "route", False)],
)
def test_a_move_that_is_off_is_never_tried(run_file, sampler, name, is_needed):
    options = {"sampler": sampler, "draws": 20, "chains": 1}
    assert run(run_file, **options).moves.tried[name] > 0
    result = run(run_file, moves={name: False}, **options)
    assert name not in result.moves.index
    assert MOVES.keys() >= set(result.moves.index)
    assert any(f"{name} was switched off" in each for each in result.warnings) == is_needed


@pytest.mark.parametrize(
    ("moves", "said"),
    [
        ({"relai": False}, "did you mean 'relay'"),
        ({"block-scan": False}, "cannot be switched off"),
        ({"theta-slice": False}, "no move left for the parameters"),
        ({"relay": drifting}, "give yours another name"),
        ({"relay": 0}, "moves must map names"),
        (["relay"], "moves must map names"),
        ({"mine": lambda point, fit, rng: point}, r"test_switches.py, line \d+: .* must return"),
        ({"mine": lambda point, fit, rng: 1 / 0}, "the move mine raised ZeroDivisionError"),
    ],
)
def test_what_cannot_work_is_refused(run_file, moves, said):
    with pytest.raises(abmda.InputError, match=said):
        run(run_file, sampler="lineage", moves=moves, draws=5, chains=1)


def test_a_hierarchy_is_refused_if_nothing_would_move_its_spread(without):
    without("theta-interweaving")
    with pytest.raises(abmda.InputError, match="no move left for the hyperparameters"):
        new_chain(survey(COUNTS)._compile(), "lineage").draw()


def test_a_plugins_move_is_used_when_asked_for_and_kept_on_resuming(run_file, tmp_path, capsys):
    (tmp_path / "mine.py").write_text(PLUGIN)
    run_file.write_text(f'plugins = ["mine.py"]\n{run_file.read_text()}')
    begin = ("run", run_file, "--cores", 1, "--chains", 1, "--seed", 1, "--sampler", "lineage")
    flags = ("--with", "heavy-tailed", "--without", "theta-slice")
    broken, whole = tmp_path / "broken", tmp_path / "whole"
    assert command(*begin, *flags, "--out", whole, "--draws", 30) == 0
    assert command(*begin, *flags, "--out", broken, "--draws", 10) == 0
    assert command(*begin, "--without", "cross", "--out", broken, "--resume") == 2
    assert command(*begin, "--out", broken, "--draws", 30, "--resume") == 0
    assert_same(abmda.Result.load(broken), abmda.Result.load(whole))
    capsys.readouterr()
    assert command("moves", whole) == 0
    listed = capsys.readouterr().out
    assert "heavy-tailed" in listed and "theta-slice" not in listed


def chain_with_only(move, sampler):
    problem = breeders()[0]
    chain = new_chain(problem, sampler)
    chain.sampler.switches = Switches(OF_THETA, (("mine", move),))
    return chain


@pytest.mark.parametrize("sampler", ["lineage", "forward-backward", "guided", "particle"])
def test_an_added_move_alone_gives_the_posterior(sampler):
    count = 4500 if sampler == "particle" else 1500  # its noise slows a chain
    assert not misses(draws_of(chain_with_only(drifting, sampler), count), breeders()[1])


def test_an_added_move_with_a_wrong_ratio_does_not():
    chain = chain_with_only(lambda *given: (drifting(*given)[0], 0.0), "forward-backward")
    assert ", not " in "".join(misses(draws_of(chain, 600), breeders()[1]))


def test_an_added_move_runs_on_blocks():
    problem = survey(COUNTS)._compile()
    sampler = BlockSampler(problem)
    sampler.switches = Switches(added=(("mine", drifting),))
    chain = Chain(problem, sampler, 0)
    chain.warm_up(40)
    assert chain.tries()["mine"].accepted
