"""`compare`: which of several models best predicts readings that it has not seen."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence

import pandas as pd

from abmda._errors import InputError
from abmda._results.checking.loo import Loo, leave_one_out, standard_error
from abmda._results.result import Result

Source = Result | str | os.PathLike[str]
_CLEAR = 2.0  # standard errors
_POSITIVE = math.log(3)  # the least Bayes factor that is worth a mention (Kass and Raftery, 1995)


def compare(results: Mapping[str, Source] | Sequence[Source]) -> pd.DataFrame:
    """Rank Results of the same readings, or their folders, by leave-one-out cross-validation.

    There is a row for each, the best first. `elpd` is the log probability of each unit given the
    others, summed, and `difference` is how far that falls short of the best. If a row is not
    `trusted`, a warning says why. `attrs["verdict"]` says in words what the table shows.

    If every run has converged and gave its marginal likelihood, there are also the columns
    `log_evidence` and `log_evidence_se`. Those decide wherever leave-one-out cannot be trusted.
    """
    table, doubts = ranked(results)
    for doubt in doubts:
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    return table


def ranked(results: Mapping[str, Source] | Sequence[Source]) -> tuple[pd.DataFrame, list[str]]:
    """`compare`, but it leaves its caller to warn."""
    named = _named(results)
    evidence = _evidence(named)
    try:
        table, doubts = _by_leaving_out(_scores(named))
    except InputError:
        if evidence is None:
            raise
        table, doubts = pd.DataFrame({"trusted": False}, evidence.index), []
    if evidence is None:
        return table, doubts
    verdict, table = table.attrs.get("verdict"), table.join(evidence)
    if table["trusted"].all():
        table.attrs["verdict"] = f"{verdict} {_by_evidence(evidence)}"
        return table, doubts
    table = table.loc[evidence.index]
    table.attrs["verdict"] = f"Leave-one-out cannot be trusted here. {_by_evidence(evidence)}"
    return table, doubts


def _by_leaving_out(scores: Mapping[str, Loo]) -> tuple[pd.DataFrame, list[str]]:
    scores = dict(sorted(scores.items(), key=lambda item: -item[1].elpd.sum()))
    best, rows = next(iter(scores.values())), []
    for each in scores.values():
        short = each.elpd - best.elpd
        rows.append(
            {
                "elpd": each.elpd.sum(),
                "se": standard_error(each.elpd),
                "difference": short.sum(),
                "difference_se": standard_error(short),
                "effective_parameters": each.effective_parameters,
                "high_k": each.high_k,
                "trusted": not each.doubts,
            }
        )
    table = pd.DataFrame(rows, pd.Index(list(scores), name="model"))
    table.attrs["verdict"] = _verdict(table, best)
    doubted = {name: "; and ".join(each.doubts) for name, each in scores.items() if each.doubts}
    return table, [f"The score of {k} cannot be trusted: {why}." for k, why in doubted.items()]


def _named(results: Mapping[str, Source] | Sequence[Source]) -> dict[str, Result]:
    if isinstance(results, list | tuple):
        results = {
            f"model {i}" if isinstance(x, Result) else str(x): x for i, x in enumerate(results)
        }
    if not isinstance(results, Mapping) or len(results) < 2:
        raise InputError("a comparison needs two results or more, in a list or a dict by name")
    return {str(k): x if isinstance(x, Result) else Result.load(x) for k, x in results.items()}


def _scores(results: Mapping[str, Result]) -> dict[str, Loo]:
    scores, (first, *_) = {}, results
    for name, result in results.items():
        if "log_likelihood" not in result._groups:
            raise InputError(
                f"{name} has no log likelihood: it is a filter's, it has no readings, its time "
                "ran out before the checks, or an earlier release made it. Run it again"
            )
        group, other = (results[each]._groups["log_likelihood"] for each in (name, first))
        if group.attrs["unit"] != other.attrs["unit"]:
            summed, held = (name, first) if group.attrs["unit"] == "component" else (first, name)
            raise InputError(
                f"{summed} is scored by independent component and {held} by reading, so their "
                f"scores differ in kind. Run {held} with the forward-backward sampler if its "
                f"components are independent too, or else run {summed} with another"
            )
        if group.attrs["digest"] != other.attrs["digest"]:
            raise InputError(
                f"{first} and {name} cannot be compared: they need the same readings in the same "
                "order, and the same independent components"
            )
        scores[name] = leave_one_out(group)
        if not result.converged:
            scores[name].doubts.append("its run has not converged")
    return scores


def _evidence(results: Mapping[str, Result]) -> pd.DataFrame | None:
    """The best first. None unless all have converged, with the evidence of the same readings."""
    found = {name: x.log_evidence for name, x in results.items() if x.converged and x.log_evidence}
    if len(found) < len(results):
        return None
    if len({each._about["evidence"]["readings"] for each in results.values()}) > 1:
        return None
    table = pd.DataFrame.from_dict(found, "index", columns=["log_evidence", "log_evidence_se"])
    return table.rename_axis("model").sort_values("log_evidence", ascending=False, kind="stable")


def _by_evidence(evidence: pd.DataFrame) -> str:
    (first, second), (logs, errors) = evidence.index[:2], evidence.to_numpy()[:2].T
    gap, error = logs[0] - logs[1], math.hypot(*errors)
    figures = f"the log of the Bayes factor is {gap:.1f}, with a standard error of {error:.2f}"
    if gap <= _POSITIVE + _CLEAR * error:
        return f"The evidence cannot tell {first} from {second}: {figures}."
    return f"The evidence, which also judges the priors, favours {first} over {second}: {figures}."


def _verdict(table: pd.DataFrame, best: Loo) -> str:
    if not table["trusted"].all():
        return "This comparison cannot be trusted. Compare forecasts of later readings instead."
    (first, second, *_), runner_up = table.index, table.iloc[1]
    gap, error = -runner_up["difference"], runner_up["difference_se"]
    figures = f"the difference is {abs(gap):.1f}, with a standard error of {error:.1f}"
    how = f"Leaving out each of {len(best.elpd):,} {best.unit}s in turn"
    if gap <= max(_CLEAR * error, _CLEAR) + best.optimism:
        return f"{how} cannot tell {first} from {second}: {figures}."
    return f"{how}, {first} predicts better than {second}: {figures}."
