"""The search for a start: the chain's own moves, with ε and δ cooled while it stays infeasible."""

from abmda._errors import SearchError
from abmda._samplers.interface import State
from abmda._samplers.lineage import records, storage, tuning
from abmda._samplers.lineage.records import Forest

_COOLING_ROUNDS = 8
# It has stalled once it has done this many rounds, and this much work, and come no nearer.
_STALLED_ROUNDS, _STALLED_WORK = 150, 200_000
_HEATS = (1, 10, 100)  # what ε and δ are multiplied by, at first and after each stall


class CoolingSearch:
    def __init__(self) -> None:
        self._progress, self._tuning = records.SearchRecord.one(), records.TuningRecord.one()

    def begin(self, forest: Forest) -> None:
        """Unless it has begun already."""
        if not self._progress.going:
            self._progress.going, self._progress.stalls = 1, 0
            self._tuning = forest.tuning.copy()
            self._heat(forest)

    def watch(self, forest: Forest) -> None:
        """After some rounds, none of which ended feasible."""
        progress, now, log = self._progress, forest.now, forest.log
        if now.orphans + now.violations < progress.nearest:
            self._note_nearest(forest)
        if log.rounds >= progress.cooled + _COOLING_ROUNDS:
            progress.cooled = log.rounds
            # Whichever is absent is warmed, since orphans mend violations and the other way round.
            orphaned = now.orphans > (now.violations > 0)
            change = 0.5 if orphaned else 1.0 if now.orphans else 1.3
            tuning.set_epsilon(forest.tuning, forest.tuning.epsilon * change)
            tuning.set_delta(forest, forest.tuning.delta * (0.7 if now.violations else 1.3))
        stalled = log.rounds - progress.rounds >= _STALLED_ROUNDS
        if not stalled or log.work - progress.work < _STALLED_WORK:
            return
        progress.stalls += 1
        if progress.stalls == len(_HEATS):
            self.end(forest)
            raise SearchError(
                f"the lineage sampler found no start: it left {now.orphans} observed agents "
                f"without a line of descent, and {now.violations} other constraints broken"
            )
        self._heat(forest)

    def end(self, forest: Forest) -> None:
        """Put the tuning back as it was."""
        if self._progress.going:
            self._progress.going = 0
            storage.from_numbers(storage.as_numbers(self._tuning), forest.tuning)
            tuning.set_delta(forest, self._tuning.delta)
            storage.clear_log(forest)

    def state(self) -> State:
        parts = {"search": self._progress, "tuning_before_search": self._tuning}
        return {name: storage.as_numbers(each) for name, each in parts.items()}

    def restore(self, state: State) -> None:
        storage.from_numbers(state["search"], self._progress)
        storage.from_numbers(state["tuning_before_search"], self._tuning)

    def _heat(self, forest: Forest) -> None:
        heat = _HEATS[self._progress.stalls]
        tuning.set_epsilon(forest.tuning, self._tuning.epsilon * heat / tuning.caution(forest))
        tuning.set_delta(forest, self._tuning.delta * heat)
        self._progress.cooled = forest.log.rounds
        self._note_nearest(forest)

    def _note_nearest(self, forest: Forest) -> None:
        self._progress.nearest = forest.now.orphans + forest.now.violations
        self._progress.rounds, self._progress.work = forest.log.rounds, forest.log.work
