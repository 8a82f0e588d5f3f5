"""Whether a result can be trusted, and what to do about it, in plain words."""

import math
import os
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from abmda._results.advice import in_python
from abmda._results.diagnostics import MOST_R_HAT, Diagnosis
from abmda._results.text import counted, listed

_FAR_APART = 1.1  # an R̂ from which more of the same draws may not be enough
_EXACT = ("exact-count", "interval")
_ENDINGS = {
    "seconds": "The run reached its limit of time",
    "draws": "The run reached its limit of draws",
    "interrupted": "The run was interrupted",
}


class Verdict(NamedTuple):
    tone: Literal["good", "wary", "bad"]
    headline: str
    findings: list[str]
    advice: list[str]


def diagnoses(about: Mapping[str, Any]) -> dict[str, Diagnosis]:
    """Results of the first release lack the fields that have defaults."""

    def read(stored: Mapping[str, Any]) -> Diagnosis:
        known: dict[str, Any] = {k: stored[k] for k in Diagnosis._fields if k in stored}
        known |= {k: math.nan for k in known if known[k] is None}
        return Diagnosis(**known)

    return {name: read(each) for name, each in about["variables"].items()}


def shortfall(about: Mapping[str, Any], name: str, diagnosis: Diagnosis) -> str:
    """Why a variable of a run has not converged. Empty if it has."""
    if not _is_watched(about, name, diagnosis) or diagnosis.meets(about["target_ess"]):
        return ""
    if diagnosis.stuck:
        return "never moved"
    if math.isnan(diagnosis.ess):
        return "cannot be judged"
    if diagnosis.frozen:
        return "stood still for long" if _is_lone(about) else "some chains never moved"
    if diagnosis.r_hat <= MOST_R_HAT:
        return "too few effective draws"
    return "the chain's halves disagree" if _is_lone(about) else "chains disagree"


def judge(about: Mapping[str, Any], draws: int) -> Verdict:
    """`draws` is the length of a chain."""
    watched = {k: each for k, each in diagnoses(about).items() if _is_watched(about, k, each)}
    if about["command"] == "filter":
        verdict = _of_filter(about)
    else:
        verdict = (
            _converged(about, watched) if about["converged"] else _short(about, watched, draws)
        )
    if about.get("from_python"):
        return verdict._replace(advice=list(map(in_python, verdict.advice)))
    return verdict


def unlike_its_runs(about: Mapping[str, Any]) -> str:
    """What the check by fresh runs has against the model, if anything."""
    sources = [source_of(about, x["entry"]) for x in about.get("fresh_fit", ()) if x["unlike"]]
    return (
        f"Over time, the readings of {listed(sources)} take a course that fresh runs of the fitted "
        "model do not take. The report shows where they differ."
    ) * bool(sources and about["converged"])


def source_of(about: Mapping[str, Any], entry: int) -> str:
    folder = os.path.join(os.path.dirname(about["run_file"]), "")
    return str(about["problem"]["observations"][entry]["source"]).removeprefix(folder)


def _is_watched(about: Mapping[str, Any], name: str, diagnosis: Diagnosis) -> bool:
    if name in about["problem"].get("derived", ()):
        return diagnosis.can_be_judged
    return name not in about["constant"]


def _is_lone(about: Mapping[str, Any]) -> bool:
    return about["settings"].get("chains") == 1


def _can_resume(about: Mapping[str, Any]) -> bool:
    return about.get("has_checkpoint", True)


def _has_other_samplers(about: Mapping[str, Any]) -> bool:
    return "traits" not in about["problem"]


def _has_exact_readings(about: Mapping[str, Any]) -> bool:
    return any(each["operator"] in _EXACT for each in about["problem"]["observations"])


def _converged(about: Mapping[str, Any], watched: Mapping[str, Diagnosis]) -> Verdict:
    if watched:
        least = min(each.ess for each in watched.values())
        most = max(each.r_hat for each in watched.values())
        agreeing = "the chain's two halves" if _is_lone(about) else "the chains"
        finding = (
            f"Every variable has at least {least:,.0f} effective draws (the target was "
            f"{about['target_ess']:,.0f}), and {agreeing} agree: R̂ is at most {most:.3f}."
        )
        advice = (
            f"The results are ready to use. The Monte Carlo error of a mean is about "
            f"{least**-0.5:.1%} of its sd, or less. To halve it, run again with "
            f"{'--resume and ' * _can_resume(about)}--ess {_roughly(4 * least)}."
        )
        if _is_lone(about):
            advice += " One chain cannot show that it has missed a mode: --chains 4 is safer."
    else:
        finding, advice = "The constraints fix every variable.", "The results are ready to use."
    doubts = [doubt] if (doubt := unlike_its_runs(about)) else []
    if about["warnings"]:
        findings = [finding, *doubts]
        return Verdict("wary", "Converged, with warnings", findings, ["Deal with the warnings."])
    if doubts:
        advice = (
            "Before you forecast, look for what the model lacks, such as a rate that changes over "
            "time. If you study this history because it was unusual, the model may be right."
        )
        headline = "Converged, but the model does not reproduce the readings"
        return Verdict("wary", headline, [finding, *doubts], [advice])
    return Verdict("good", "Converged", [finding], [advice])


def _short(about: Mapping[str, Any], watched: Mapping[str, Diagnosis], draws: int) -> Verdict:
    ending = _ENDINGS.get(about["stopped"], "The run ended")
    each_chain = "" if _is_lone(about) else " a chain"
    findings = [f"{ending} after {counted(draws, 'draw')}{each_chain}."]
    failing: dict[str, list[str]] = {}
    # The highest R̂ come first, since a long list is cut short.
    for name, each in sorted(watched.items(), key=lambda item: -max(0, item[1].r_hat)):
        if cause := shortfall(about, name, each):
            failing.setdefault(cause, []).append(name)
    findings += [f"{cause.capitalize()}: {listed(names)}." for cause, names in failing.items()]
    is_limit = about["stopped"] in ("seconds", "draws")
    again = "Run it again" + " with --resume" * _can_resume(about)
    advice = [again + (f", and raise or drop --{about['stopped']}." if is_limit else ".")]
    if about["stopped"] == "stuck" and not _can_resume(about):
        advice = ["Run it again with --draws or --seconds, to make it go on for longer."]
    least = min((each.ess for each in watched.values() if each.ess > 0), default=math.inf)
    if least < about["target_ess"]:
        more = about["target_ess"] / least * draws
        advice[0] += (
            f" The slowest variable has {least:,.0f} of {about['target_ess']:,.0f} effective "
            f"draws, so expect to need {_roughly(more):,} draws{each_chain} or more."
        )
    if not failing and about["warnings"]:  # these say what the variables do not show
        advice = ["Deal with the warnings."]
    if "never moved" in failing:
        advice.append(
            "A variable that never moved may be all but fixed by the observations, or the sampler "
            f"may be stuck. If another {'--sampler' if _has_other_samplers(about) else '--seed'} "
            "finds the same value, leave it out."
        )
    if any(e.frozen or (e.ess > 0 and not e.r_hat <= _FAR_APART) for e in watched.values()):
        ways = ["another --sampler" if _has_other_samplers(about) else "fewer steps"]
        ways += ["narrower priors"] * bool(about["problem"]["priors"])
        ways += ["a noisy operator in place of exact counts"] * _has_exact_readings(about)
        advice.append(f"If R̂ stays high in a longer run, try {', or '.join(ways)}.")
    return Verdict("bad", "Not converged: do not rely on these results", findings, advice)


def _of_filter(about: Mapping[str, Any]) -> Verdict:
    findings = list(about["approximations"])
    if about["collapse"]:
        advice = "Use more --particles"
        advice += (
            ", or a noisy operator in place of exact counts" * _has_exact_readings(about) + "."
        )
        if about["sampler"] != "resample-move":
            advice += " --method resample-move survives observations that no forecast fits."
        findings = [_sentence(about["collapse"]), "There are no numbers from that time on."]
        return Verdict("bad", "The filter collapsed", findings, [advice])
    if about["stopped"] == "interrupted":
        findings.insert(0, "There are no numbers past the last window that it finished.")
        advice = "Run the same command again with --resume."
        return Verdict("wary", "The filter was interrupted", findings, [advice])
    check = "run again with another --seed and more --particles, and compare."
    if not about["converged"]:
        headline = "The filter reached the end, but do not rely on it"
        return Verdict("bad", headline, findings, [f"Deal with the warnings, then {check}"])
    tone: Literal["good", "wary"] = "wary" if about["warnings"] else "good"
    advice = f"A filter has no test of convergence. To gauge its error, {check}"
    return Verdict(
        tone, "The filter reached the end. Its results are approximate", findings, [advice]
    )


def _sentence(text: str) -> str:
    return text[0].upper() + text[1:].removesuffix(".") + "."


def _roughly(count: float) -> int:
    return round(float(f"{count:.2g}"))
