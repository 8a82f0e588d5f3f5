import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# A shell starts a background job with Ctrl-C ignored, and the tests of interrupts need it heard.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def without(monkeypatch):
    """Switch moves off by name, in every sampler that the test makes."""
    from abmda._samplers.interface import Sampler
    from abmda._samplers.switches import MOVES, Switches

    def switch_off(*names):
        assert MOVES.keys() >= set(names)
        monkeypatch.setattr(Sampler, "switches", Switches(Sampler.switches.off | set(names)))

    return switch_off


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    slow = set(Path(__file__).with_name("slow.txt").read_text("utf-8").splitlines())
    for item in items:
        if item.nodeid in slow:
            item.add_marker(pytest.mark.slow)
