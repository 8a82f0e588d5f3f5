"""What the finished windows found, time by time."""

from collections.abc import Mapping

import numpy as np

from abmda._jit import Floats, Ints
from abmda._problem.problem import Problem
from abmda._problem.ragged import take_sums
from abmda._results.bands import BANDS, Series, bands
from abmda._results.residuals import DRAWS, Residuals, residuals_of
from abmda._results.sample import REPLICATES, Predictions, choose_terms, predict
from abmda._running.storage.archive import Arrays
from abmda._samplers.states import nested, part
from abmda._sequential.methods.interface import Draws, Estimate, Turn
from abmda._sequential.windows.timeline import matrices

_BANDED = 1000  # draws
_PREDICTED = 400  # rows, over all windows


class History:
    """A window that is noted twice, as after an interrupt, replaces what it noted before."""

    def __init__(self, problem: Problem) -> None:
        self._series = Series(problem.axes)
        self._shapes = {
            "filtered": (2, problem.states),
            "smoothed": (2, problem.states),
            "over_time": (len(self._series.names), len(BANDS)),
        }
        self._by_time: dict[str, dict[int, np.ndarray]] = {name: {} for name in self._shapes}
        self._measures: dict[str, dict[int, float]] = {}
        self._predictions: dict[int, Predictions] = {}
        self._residuals: dict[int, Residuals] = {}

    def note(self, t: int, estimate: Estimate, measures: Mapping[str, float]) -> None:
        moments, draws = np.stack(estimate.moments, axis=1).astype(np.float32), estimate.draws
        self._by_time["filtered"][t] = moments[-1].copy()
        for age, each in enumerate(moments[::-1]):
            self._by_time["smoothed"][t - age] = each.copy()
        occupancy = draws.occupancy[:: -(-len(draws.theta) // _BANDED)].toarray()
        self._by_time["over_time"][t] = bands(self._series.totals(occupancy))
        for name, value in measures.items():
            self._measures.setdefault(name, {})[t] = value

    def predict(self, turn: Turn, draws: Draws) -> None:
        """Residuals of the rows that count agents at the window's end, and readings for a few."""
        timeline, problem = turn.timeline, turn.timeline.problem
        terms, sums = turn.fresh[timeline.begins[turn.fresh] == turn.end], problem.observations.sums
        terms = terms[~sums.of_events[timeline.factor[terms]]]
        if not len(terms):
            return
        rng = np.random.default_rng(turn.seed(2))
        most = max(_PREDICTED * turn.settings.window // max(problem.steps, 1), 1)

        def given(terms: Ints, size: int) -> tuple[Ints, Ints, Floats]:
            some = draws.take(np.arange(size) * len(draws.theta) // size)
            cells, _ = matrices(problem, take_sums(sums, timeline.factor[terms]), turn.end)
            return terms, (some.occupancy @ cells).toarray(), some.theta

        few = choose_terms(problem, rng.permutation(terms), most)
        self._predictions[turn.end] = predict(problem, *given(few, REPLICATES), rng)
        self._residuals[turn.end] = residuals_of(problem, *given(terms, DRAWS), rng)

    def by_time(self, name: str, times: int, known: int) -> np.ndarray:
        """[time, ...], with NaN where no window ended, and after the time `known`."""
        found = np.full((times, *self._shapes[name]), np.nan, np.float32)
        for t, values in self._by_time[name].items():
            if t <= known:
                found[t] = values
        return found

    def measures(self, known: int) -> dict[str, np.ndarray]:
        times = sorted({t for each in self._measures.values() for t in each if t <= known})
        columns = {k: [each.get(t, np.nan) for t in times] for k, each in self._measures.items()}
        return {name: np.array(each) for name, each in {"t": times, **columns}.items()}

    def predictions(self, known: int) -> Predictions | None:
        parts = [each for t, each in self._predictions.items() if t <= known]
        return Predictions(*map(np.concatenate, zip(*parts, strict=True))) if parts else None

    def residuals(self, known: int) -> Residuals | None:
        parts = [each for t, each in self._residuals.items() if t <= known]
        return Residuals(*map(np.concatenate, zip(*parts, strict=True))) if parts else None

    def arrays(self, known: int) -> dict[str, np.ndarray]:
        predictions, residuals = self.predictions(known), self.residuals(known)
        return {
            **{name: self.by_time(name, known + 1, known) for name in self._shapes},
            **nested("measures", self.measures(known)),
            **nested("predictions", predictions._asdict() if predictions else {}),
            **nested("residuals", residuals._asdict() if residuals else {}),
        }

    def restore(self, arrays: Arrays) -> None:
        self._by_time = {name: dict(enumerate(arrays[name])) for name in self._shapes}
        measures = part("measures", arrays)
        times = measures.pop("t").tolist()
        self._measures = {k: dict(zip(times, each, strict=True)) for k, each in measures.items()}
        predictions = part("predictions", arrays)
        self._predictions = {-1: Predictions(**predictions)} if predictions else {}
        residuals = part("residuals", arrays)
        self._residuals = {-1: Residuals(**residuals)} if residuals else {}
