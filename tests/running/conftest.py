import warnings

import pytest

from tests.running.cases import write_case


@pytest.fixture
def run_file(tmp_path):
    return write_case(tmp_path)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture(autouse=True)
def short_runs_do_not_converge():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Not converged|warm-up ended|.* not converged")
        yield
