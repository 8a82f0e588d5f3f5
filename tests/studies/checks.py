"""Puts a case to abmda, and holds each of its answers against the oracle's.

A check first takes a quick look. Only if some score is beyond SUSPECT does it look again, with new
seeds on both sides, far more draws, and a run at abmda's defaults. It fails if that same score is
then beyond WRONG. If one right study in 30 needed the second look for two scores, and
WRONG were passed 100 times as often as by a normal score, 2,000 studies would still raise a false
alarm with a chance of under 1%.
"""

import re
import tempfile
import traceback
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

import abmda
from tests.studies import tables
from tests.studies.case import draw_case
from tests.studies.plan import AHEAD
from tests.studies.scores import Score, score_draws, score_mean

SUSPECT, WRONG = 3.5, 5.0
_USABLE_ESS = 20
SAMPLERS = ("auto", "lineage", "basis", "forward-backward", "particle")
_MISFIT = re.compile("does not fit|do not fit")
# Warnings that excuse no wrong answer: the oracle cuts litters off too, and the readings do fit.
_BESIDE_THE_POINT = re.compile(f"bear\\d|Offspring|{_MISFIT.pattern}")


class Effort(NamedTuple):
    twins: int
    simulations: int
    chains: int
    ess: int
    draws: int
    patience: float  # multiplies the limit on a run's seconds


QUICK, THOROUGH = Effort(1, 150, 1, 60, 200, 1), Effort(12, 1200, 4, 400, 3000, 8)


class Outcome(NamedTuple):
    check: str
    verdict: str
    detail: str = ""


class Unjudged(Exception):
    """abmda gave no answer that it stands by. The arguments are a verdict and its detail."""


class Look:
    """One round of questions to abmda. Checks of one sampler share its run."""

    def __init__(self, case, study, effort, seconds):
        self.case, self.study, self.effort, self.seconds = case, study, effort, seconds
        self.seed = 100 * case.seed + (effort is THOROUGH)
        self._runs = {}

    @property
    def oracle(self):
        return self.case.oracle if self.effort is QUICK else self.case.larger_oracle

    def run(self, sampler):
        if sampler not in self._runs:
            effort = self.effort
            self._runs[sampler] = abmda.run(
                self.study,
                sampler=sampler,
                seed=self.seed,
                chains=effort.chains,
                ess=effort.ess,
                draws=effort.draws,
                seconds=self.seconds and self.seconds * effort.patience,
                cores=1,
                quiet=True,
            )
        return self._runs[sampler]

    def usable_run(self, sampler):
        """A quick run can raise a suspicion without having converged, if its draws are of use."""
        result = self.run(sampler)
        if not result.converged:
            blame = [each for each in result.warnings if _MISFIT.search(each)]
            assert not blame, f"chains that have not converged blame the right model: {blame[0]}"
            is_of_use = self.least_ess(result) >= _USABLE_ESS and not _excuses(result.warnings)
            if self.effort is THOROUGH or not is_of_use:
                raise Unjudged("not converged")
        return result

    def least_ess(self, result):
        ess = result.summary()["ess"].min(skipna=result.converged)
        return min(np.nan_to_num(ess, nan=np.inf if result.converged else 0), self.effort.ess)


# Each check returns its scores by name, and whatever abmda warned of.


def simulate(look, sampler):
    case, worlds = look.case, look.oracle.worlds
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        seeds = range(look.seed, look.seed + look.effort.twins)
        twins = [abmda.simulate(look.study, seed=seed) for seed in seeds]
    for twin in twins:
        for name, selector in case.statistics.items():
            if name != "load":
                total = _selected(
                    case.plan, twin.events if selector.action else twin.occupancy, selector
                )
                assert twin.statistics[name] == total, f"{name} is not its trajectory's sum"
    drawn = [{**twin.parameters, **twin.statistics} for twin in twins]
    pairs = {
        name: ([x[name] for x in drawn], ours) for name, ours in case.variables(worlds).items()
    }
    for name, selector in _parts(case.plan, _some_times(case.plan)).items():
        theirs = [_selected(case.plan, twin.occupancy, selector) for twin in twins]
        pairs[name] = theirs, worlds.total(selector)
    theirs = [
        np.nansum(x.tables[0][list(tables.columns(case.survey))].astype(float)) for x in twins
    ]
    pairs["all readings"] = theirs, sum(case.survey.draw(row, worlds) for row in case.survey.rows)
    return _score_all(pairs, len(twins), look.oracle.prior), [str(x.message) for x in caught]


def prior(look, sampler):
    case, worlds = look.case, look.oracle.worlds
    found = abmda.prior_predictive(look.study, draws=look.effort.simulations, seed=look.seed)
    if freely := [each for each in found.warnings if "runs freely" in each]:
        raise Unjudged("refused", freely[0])
    draws = _by_name(found.prior) if found.prior is not None else {}
    pairs = {name: (draws[name], ours) for name, ours in case.variables(worlds).items()}
    (readings,) = (each.values[0] for each in found.readings.data_vars.values())
    ours = [case.survey.draw(row, worlds) for row in case.survey.rows]
    assert readings.shape[1] == len(ours), f"{readings.shape[1]} readings, not {len(ours)}"
    pairs["all readings"] = readings.sum(axis=1), sum(ours)
    if case.plan.features["table"] in ("columns", "frame", "file"):
        pairs |= {f"reading {i}": (readings[:, i], ours[i]) for i in range(min(len(ours), 3))}
    left_out = [each for each in found.warnings if re.search("left out|failed", each)]
    return _score_all(pairs, len(readings), look.oracle.prior), left_out


def posterior(look, sampler):
    case, oracle, result = look.case, look.oracle, look.usable_run(sampler)
    draws, ess, scores = _by_name(result.posterior), result.summary()["ess"], {}
    for name, ours in case.variables(oracle.worlds).items():
        effective = np.nan_to_num(ess[name], nan=look.effort.ess)
        scores |= score_draws(name, draws[name], effective, ours, oracle.posterior)
    scores |= _score_occupancy(look, result, result.occupancy, _some_times(case.plan))
    return scores, result.warnings


def forecast(look, sampler):
    case, oracle, result = look.case, look.oracle, look.usable_run(sampler)
    found = abmda.forecast(result, AHEAD, simulations=look.effort.simulations, seed=look.seed)
    last = case.plan.steps + AHEAD
    scores = _score_occupancy(look, result, found.occupancy, range(case.plan.steps + 1, last + 1))
    if case.plan.features["span"] == "one time" and not case.survey.operator.by_health:
        # Each selector is read once at every time, with the covariates of its latest row.
        rows = sorted(case.survey.rows, key=lambda row: row.selector.times[0])
        t = last - bool(rows[0].selector.action)
        latest = {row.selector.places: row for row in rows}.values()
        ours = sum(
            case.survey.draw(
                row._replace(selector=row.selector._replace(times=[t]), reading=None), oracle.worlds
            )
            for row in latest
        )
        theirs = found.readings["mean"].sel(t=t).values[0]
        scores["next readings"] = score_mean(
            theirs, look.least_ess(result) / 2, ours, oracle.posterior
        )
    return scores, result.warnings


def loo(look, sampler):
    result = look.usable_run(sampler)
    table = abmda.compare({"one": result, "the same": result})
    if not table["trusted"].all():
        raise Unjudged("not trusted")
    by_unit, rows = look.oracle.log_likelihoods, look.case.survey.rows
    if "component" in table.attrs["verdict"]:
        places = [row.selector.places for row in rows]
        by_unit = np.array([by_unit[[x == k for x in places]].sum(axis=0) for k in set(places)])
    right, error = _exact_loo(look.oracle, by_unit, look.effort.ess)
    found = table["elpd"].iloc[0]
    return {"elpd": Score((found - right) / error, found, right)}, result.warnings


CHECKS = {each.__name__: each for each in (simulate, prior, posterior, forecast, loo)}
_NEED_A_RUN = ("posterior", "forecast", "loo")


def _exact_loo(oracle, by_unit, draws):
    """The sum of each unit's log probability given the others, and the error to allow."""
    worlds, right, influence = oracle.worlds, 0.0, 0.0
    with_all = worlds.log_weight + by_unit.sum(axis=0)
    for unit in range(len(by_unit)):
        without = worlds.log_weight + np.delete(by_unit, unit, axis=0).sum(axis=0)
        right += logsumexp(with_all) - logsumexp(without)
        influence += oracle.posterior - np.exp(without - logsumexp(without))
    # How much the usual estimate varies between samples of so many draws from the posterior.
    samples = by_unit[:, worlds.rng.choice(worlds.size, (20, draws), p=oracle.posterior)]
    spread = logsumexp(-samples, axis=2).sum(axis=0).std()
    # The last term allows for the bias of smoothing, which is far too small to sway a comparison.
    return right, np.hypot(np.linalg.norm(influence), spread) + 0.05


def _some_times(plan):
    return sorted({0, 1, plan.steps // 2, plan.steps})


def _parts(plan, times):
    """Named sums of agents: of each health at these times, and in some places at the last."""
    healths = {"S": ("S",), "I": ("I",)} | ({"E": plan.stages} if plan.stages else {})
    found = {f"{k} at {t}": plan.select(t, healths[k]) for t in times for k in healths}
    for place in plan.space.places[1:3]:
        found[f"I in {place} at {times[-1]}"] = plan.select(times[-1], ("I",), (place,))
    return found


def _selected(plan, counts, selector):
    """The selector's sum in one of abmda's arrays."""
    labels = dict(zip(plan.space.axes, map(set, zip(*selector.places, strict=True)), strict=True))
    labels |= {"t": selector.times, "health": selector.healths, "action": [selector.action]}
    masks = [[x in labels[axis] for x in counts.indexes[axis]] for axis in counts.dims]
    return counts.values[np.ix_(*masks)].sum()


def _by_name(dataset):
    found = {}
    for name, draws in dataset.data_vars.items():
        if draws.ndim == 2:
            found[name] = draws.values
        else:
            labels = draws.indexes[draws.dims[2]]
            found |= {f"{name}[{k}]": draws.values[..., i] for i, k in enumerate(labels)}
    return found


def _score_all(pairs, effective, weights):
    return {
        key: score
        for name, (theirs, ours) in pairs.items()
        for key, score in score_draws(name, theirs, effective, ours, weights).items()
    }


def _score_occupancy(look, result, occupancy, times):
    """A run promises no ESS for these, so they are allowed half of its least."""
    plan, oracle, means = look.case.plan, look.oracle, occupancy["mean"]
    effective = look.least_ess(result) / 2
    return {
        name: score_mean(
            _selected(plan, means, x), effective, oracle.worlds.total(x), oracle.posterior
        )
        for name, x in _parts(plan, times).items()
    }


def examine(seed, features, checks=tuple(CHECKS), samplers=None, seconds=None):
    """The outcome of each check on one seed's study. `seconds` bounds each quick run."""
    with np.errstate(all="ignore"):
        case = draw_case(seed, features)
    if case is None:
        return [Outcome("study", "beyond the oracle")]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            study = case.study(Path(folder))
        except Exception as error:
            return [_failure("study", error)]
        return hold(case, study, checks, samplers or [features["sampler"]], seconds)


def hold(case, study, checks, samplers, seconds=None):
    """Holds what abmda says of `study` against what the oracle says of `case`."""
    looks = [Look(case, study, effort, seconds) for effort in (QUICK, THOROUGH)]
    found = [_judge(name, looks, None) for name in checks if name not in _NEED_A_RUN]
    waiting = list(samplers) if set(checks) & set(_NEED_A_RUN) else []
    for sampler in waiting:
        try:
            looks[0].run(sampler)
        except Exception as error:
            found.append(_outcome_of(error, f"run by {sampler}", _may_refuse(sampler, case.plan)))
            if found[-1].verdict == "refused" and "auto" not in waiting:
                waiting.append("auto")
        else:
            found += [_judge(name, looks, sampler) for name in checks if name in _NEED_A_RUN]
    return found


def _may_refuse(sampler, plan):
    if sampler == "lineage":
        return plan.features["size"] == "crowd"
    return sampler == "forward-backward" or (
        sampler == "basis" and plan.features["trait"] != "none"
    )


def _judge(name, looks, sampler):
    label, first = f"{name} by {sampler}" if sampler else name, ""
    try:
        scores, _ = CHECKS[name](looks[0], sampler)
        suspects = {key: x for key, x in scores.items() if not abs(x.z) <= SUSPECT}
        if not suspects:
            is_short = sampler and not looks[0].run(sampler).converged
            return Outcome(label, "agreed short of converging" if is_short else "agreed")
        first = f"at first {_described(suspects)}"
        scores, warned = CHECKS[name](looks[1], sampler)
    except Exception as error:
        outcome = _outcome_of(error, label)
        return outcome._replace(detail=f"{outcome.detail} {first}".strip())
    wrong = {key: scores[key] for key in suspects if not abs(scores[key].z) <= WRONG}
    if not wrong:
        return Outcome(label, "agreed at a second look", first)
    if excuses := _excuses(warned):
        return Outcome(label, "warned", f"{_described(wrong)}, but: {excuses[0]}")
    return Outcome(label, "failed", _described(wrong))


def _excuses(warned):
    return [each for each in warned if not _BESIDE_THE_POINT.search(each)]


def _described(scores):
    worst = sorted(scores.items(), key=lambda item: -abs(item[1].z))[:3]
    return "; ".join(f"{k} is {x.found:.5g}, not {x.right:.5g} (z = {x.z:.1f})" for k, x in worst)


def _outcome_of(error, label, may_refuse=False):
    if isinstance(error, Unjudged):
        return Outcome(label, *error.args)
    if isinstance(error, abmda.InputError) and may_refuse:
        return Outcome(label, "refused", str(error))
    # Many of the oracle's worlds fit, so a search has few excuses.
    is_excused = may_refuse or re.search("`seconds`|Fermionic|filter collapses", str(error))
    if isinstance(error, abmda.SearchError) and is_excused:
        return Outcome(label, "gave up", str(error))
    return _failure(label, error)


def _failure(label, error):
    if isinstance(error, abmda.AbmdaError | AssertionError) and str(error):
        return Outcome(label, "failed", f"{type(error).__name__}: {error}")
    return Outcome(label, "failed", "".join(traceback.format_exception(error, limit=-4)))
