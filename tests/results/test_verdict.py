import numpy as np
import pytest

from abmda._results.report.verdict import judge
from tests.results.prior_results import on_a_grid

NOISE = np.random.default_rng(0).normal(size=(4, 500))
DRAWS = {"fine": NOISE, "apart": NOISE + np.arange(4)[:, None], "still": np.ones((4, 500))}


def verdict(names, **record):
    draws = {name: DRAWS[name] for name in names}
    found = judge(on_a_grid().result(record, draws=draws)._about, 500)
    return found.tone, " ".join([found.headline, *found.findings, *found.advice])


def test_a_constant_does_not_spoil_convergence():
    tone, text = verdict(["fine", "still"], constant=["still"])
    assert tone == "good" and text.startswith("Converged") and "nan" not in text


def test_warnings_are_not_called_good():
    assert verdict(["fine"], warnings=["A bound was reached."])[0] == "wary"


def test_each_variable_in_trouble_is_named_with_its_cause():
    tone, text = verdict(DRAWS, converged=False, stopped="seconds")
    assert tone == "bad" and "limit of time" in text and "--resume" in text
    assert "Chains disagree: apart." in text and "Never moved: still." in text
    assert "fine" not in text


def test_a_short_run_is_told_how_long_to_go_on():
    _, text = verdict(["fine"], converged=False, target_ess=20_000)
    assert "Too few effective draws: fine." in text and "--sampler" not in text
    assert 5000 <= int(text.split("to need ")[1].split()[0].replace(",", "")) <= 6000


@pytest.mark.parametrize(
    ("record", "tone", "phrase"),
    [
        ({"approximations": ["The past is fixed."]}, "good", "approximate The past is fixed."),
        ({"converged": False, "collapse": "At t = 3 none fits."}, "bad", "At t = 3 none fits."),
        ({"converged": False, "stopped": "interrupted"}, "wary", "--resume"),
        ({"converged": False, "warnings": ["Few particles."]}, "bad", "do not rely"),
    ],
)
def test_a_filter_says_what_is_approximate_or_went_wrong(record, tone, phrase):
    found, text = verdict(["fine"], command="filter", **record)
    assert found == tone and phrase in text


@pytest.mark.parametrize("converged", [True, False])
def test_a_script_is_advised_in_keywords_and_to_resume_only_if_it_can(converged):
    names = ["fine"] if converged else DRAWS
    record = {"converged": converged, "stopped": "draws", "from_python": True}
    _, with_folder = verdict(names, **record)
    _, without = verdict(names, **record, has_checkpoint=False)
    assert "--" not in with_folder + without and "below" not in without
    assert "resume=True" in with_folder and "resume" not in without


def test_a_scripts_warnings_name_keywords_and_leave_files_alone():
    warning = "a--out.csv, --out/b.csv: use --sampler basis, more --chains, or --ess 80."
    result = on_a_grid().result({"warnings": [warning], "from_python": True})
    expected = 'a--out.csv, --out/b.csv: use sampler="basis", more `chains`, or ess=80.'
    assert result.warnings == [expected]


@pytest.mark.parametrize("drift", [0, 3])
def test_one_chain_is_not_said_to_agree_or_disagree_with_others(drift):
    draws = {"x": (NOISE.ravel() + np.linspace(0, drift, NOISE.size))[None]}
    record = {"converged": not drift, "settings": {"chains": 1}}
    found = judge(on_a_grid().result(record, draws=draws)._about, NOISE.size)
    text = " ".join(found.findings).lower()
    assert "halves" in text and "chains" not in text
