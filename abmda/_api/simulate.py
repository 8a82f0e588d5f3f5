"""`simulate`: a true trajectory and observations drawn from it, for twin experiments."""

import os
import secrets
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from abmda._api.run import as_study
from abmda._errors import AbmdaError, InputError, unknown
from abmda._inputs.design import design
from abmda._inputs.limits import MOST_TABLE_BYTES
from abmda._inputs.run_file import read_run_file
from abmda._inputs.study import Study
from abmda._inputs.text import read_bytes
from abmda._inputs.twin_files import RUN_FILE, twin_files
from abmda._jit import Floats
from abmda._model.blame import blame
from abmda._model.vectors import vectors_among
from abmda._problem import simulation
from abmda._problem.arrays import Trajectory
from abmda._problem.priors import priors_of
from abmda._problem.problem import Problem
from abmda._problem.readings import draw_readings
from abmda._problem.simulators.weighing import check_whole_sums
from abmda._problem.tables import theta_is_valid
from abmda._problem.traits import agents_of
from abmda._problem.trajectories import agent_columns, statistics_of
from abmda._results.events import EventSeries
from abmda._results.files import to_json, write_file
from abmda._results.tables import write_csv
from abmda._results.truth import TRUE_OCCUPANCY_FILE, TRUTH_FILE, TwinTruth, digests

_FORMAT = 1
_THETA_TRIES = 1000


@dataclass(frozen=True, eq=False, kw_only=True)
class Simulation:
    """The truth of a twin experiment, and the study that observes it. `simulate` makes one."""

    study: Study
    """The study that was simulated, now with the drawn readings."""
    seed: int
    parameters: dict[str, float]
    """The true value of each free parameter."""
    statistics: dict[str, float]
    """The true value of each statistic."""
    derived: dict[str, float] = field(default_factory=dict)
    """The true value of each derived quantity."""
    occupancy: xr.DataArray = field(repr=False)
    """The true counts of agents, over (t, the model's axes)."""
    events: xr.DataArray = field(repr=False)
    """The true counts of events, over (t, the model's axes, action)."""
    tables: list[pd.DataFrame] = field(repr=False)
    """The drawn readings, one table for each `Observe`."""
    agents: pd.DataFrame | None = field(default=None, repr=False)
    """If the model has traits: a row for each agent at each time, with its values."""
    _planned: Study = field(repr=False)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> list[Path]:
        """Write the tables, the truth and the study's run file, if any. Returns the paths."""
        folder, files = Path(folder), twin_files(self._planned, (TRUTH_FILE, TRUE_OCCUPANCY_FILE))
        run_file = [] if files.text is None else [RUN_FILE]
        names = [*run_file, *files.tables, *files.copies, TRUTH_FILE, TRUE_OCCUPANCY_FILE]
        _check_folder(folder, names, files.originals, overwrite)
        for name, table in zip(files.tables, self.tables, strict=True):
            write_csv(folder / name, table)
        for name, source in files.copies.items():
            write_file(folder / name, read_bytes(source, MOST_TABLE_BYTES))
        assert self.study._truth
        write_file(folder / TRUTH_FILE, to_json(self.study._truth.facts, 2) + "\n")
        write_csv(folder / TRUE_OCCUPANCY_FILE, self.study._truth.occupancy)
        if files.text is not None:
            write_file(folder / RUN_FILE, files.text)
        return [folder / name for name in names]


def simulate(
    study: Study | str | os.PathLike[str],
    *,
    seed: int | None = None,
    share: float = 0.05,
    parameters: Mapping[str, float] | None = None,
) -> Simulation:
    """Draw θ and a trajectory from the prior, and readings of them from each operator.

    `study` is a Study, or a run file whose tables of observations need not exist yet. Readings
    are drawn on the rows that an operator has. Where it has none, they are drawn on a random
    `share` of the cells within its `where`. `parameters` gives true values to free parameters,
    in place of draws from their priors.
    """
    if not isinstance(share, Real) or not 0 < share <= 1:
        raise InputError(f"share must be above 0 and at most 1, not {share!r}")
    seed = secrets.randbits(32) if seed is None else seed
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"the seed must be a whole number from 0, not {seed!r}")
    if not isinstance(parameters, Mapping | None):
        raise InputError(f"parameters must be a dict of true values, not {parameters!r}")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* has only a header")  # which here is a design
        planned = (
            read_run_file(Path(study), planned=True)
            if isinstance(study, str | os.PathLike)
            else as_study(study)
        )
    # Each has its own stream, so that one seed gives one truth however it is observed.
    for_truth, for_design, for_readings = np.random.default_rng(int(seed)).spawn(3)

    observations = planned._specification().observations
    pairs = zip(planned._readers["observe"], observations, strict=True)
    tables = [design(*pair, planned._selection, share, for_design) for pair in pairs]
    problem = planned._with_tables(tables)._compile()
    theta = _true_theta(problem, parameters or {}, for_truth)
    trajectory = simulation.simulate(problem, theta, for_truth)
    for message in problem.authority.along(theta, trajectory) if problem.authority else ():
        warnings.warn(message, RuntimeWarning, stacklevel=2)

    if problem.is_real:
        sums = problem.totals(problem.observations.sums, trajectory)[None].astype(float)
        check_whole_sums(problem, problem.observations, sums, theta, np.arange(sums.size))
    for table, entry in zip(tables, problem.observation_entries, strict=True):
        try:
            drawn = draw_readings(problem, entry, trajectory, theta, for_readings)
        except (AbmdaError, ArithmeticError, ValueError) as error:
            raise InputError(f"{entry.place}: {entry.name}: {blame(error)}") from None
        is_real = entry.function.reading == "real"  # type: ignore[attr-defined]
        if not is_real and (drawn % 1 > 0).any():
            raise InputError(
                f"{entry.place}: {entry.name} draws {drawn[drawn % 1 > 0][0]:.6g}, which is not a "
                'count: say what it reads with @abmda.operator(reading="real")'
            )
        for name, readings in zip(table.columns[-drawn.shape[1] :], drawn.T, strict=True):
            table[name] = readings if is_real else pd.array(readings, "Int64")

    twin, occupancy = planned._with_tables(tables), problem.occupancy(trajectory)
    names, counts = [each.name for each in problem.parameters], EventSeries(problem)
    values = dict(zip(names, problem.reported(theta).tolist(), strict=True))
    sums = statistics_of(problem, trajectory, occupancy).tolist()
    statistics = dict(zip(problem.statistic_names, sums, strict=True))
    derived = {
        k: float(x) for k, x in problem.derived.of((values | statistics).__getitem__).items()
    }
    facts = {"format": _FORMAT, "seed": int(seed), "parameters": values, "statistics": statistics}
    curves = counts.by_step(counts.counts(trajectory, occupancy)).T.astype(int).tolist()
    facts |= {"derived": derived, "events": dict(zip(counts.names, curves, strict=True))}
    facts["digests"] = digests(problem, twin._specification().observations)
    twin._truth = TwinTruth(facts, _occupied(_labelled(problem, occupancy)))
    return Simulation(
        study=twin,
        seed=int(seed),
        parameters=dict(values),
        statistics=dict(statistics),
        derived=dict(derived),
        occupancy=_labelled(problem, occupancy),
        events=_labelled(problem, trajectory.events),
        tables=tables,
        agents=_agents(problem, trajectory),
        _planned=planned,
    )


def _agents(problem: Problem, trajectory: Trajectory) -> pd.DataFrame | None:
    if (agents := agents_of(trajectory)) is None:
        return None
    return pd.DataFrame(agent_columns(problem, agents)).rename(columns=lambda x: x[len("agent_") :])


def _true_theta(problem: Problem, given: Mapping[str, float], rng: np.random.Generator) -> Floats:
    free = {each.name: each for each in problem.parameters}
    for name, value in given.items():
        if name in problem.fixed_parameters:
            raise InputError(f"{name} is fixed: only a parameter with a prior takes a true value")
        if name not in free:
            raise InputError(unknown("free parameter", name, free))
        low, high = free[name].low, free[name].high
        if not (isinstance(value, Real) and low <= float(value) <= high and np.isfinite(value)):
            raise InputError(f"the true {name} must lie from {low:g} to {high:g}, not {value!r}")
    for layout in vectors_among(free).values():
        shares = [float(given[name]) for name in layout.elements.values() if name in given]
        is_whole = len(shares) == len(layout.labels) and abs(sum(shares) - 1) < 1e-6
        if layout.are_shares and shares and not is_whole:
            raise InputError(f"the true shares of {layout.name} must all be given, and sum to 1")
    places = {i: float(given[name]) for i, name in enumerate(free) if name in given}
    for _ in range(_THETA_TRIES):
        theta = priors_of(problem).draw(rng, places)
        if theta_is_valid(problem.tape, problem.tables(theta), theta):
            return theta
    raise InputError(f"with {dict(given)} the timestep's probabilities are not valid")


def _labelled(problem: Problem, counts: np.ndarray) -> xr.DataArray:
    labels = {"t": range(len(counts)), **problem.axes.labels}
    if counts.ndim == 3:
        labels["action"] = problem.axes.actions
    shape = [len(each) for each in labels.values()]
    return xr.DataArray(counts.reshape(shape), [(k, list(each)) for k, each in labels.items()])


def _occupied(occupancy: xr.DataArray) -> pd.DataFrame:
    at = np.nonzero(occupancy.values)
    columns = [occupancy[name].values[i] for name, i in zip(occupancy.dims, at, strict=True)]
    table = pd.DataFrame(dict(enumerate([*columns, occupancy.values[at]])))
    return table.set_axis([*occupancy.dims, "count"], axis=1)


def _check_folder(folder: Path, names: list[str], originals: list[Path], overwrite: bool) -> None:
    if any(each.is_file() for each in (folder, *folder.parents)):
        raise InputError(f"{folder}: a file is in the way; it must be a folder")
    there = [folder / name for name in names if (folder / name).exists()]
    for path in there:
        if any(each.exists() and path.samefile(each) for each in originals):
            raise InputError(f"{path} is one of the study's own files: choose another folder")
    if there and not overwrite:
        raise InputError(
            f"{folder}: it already holds {there[0].name}. Choose another folder, or replace the "
            "files with --overwrite (overwrite=True from Python)"
        )
