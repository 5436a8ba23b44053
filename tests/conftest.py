import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

os.environ.setdefault("MPLBACKEND", "Agg")
# For the worker processes: idle BLAS threads spin, and would take each other's cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Property-based tests draw the same examples everywhere: pyproject.toml fixes the seed and the version
# of Hypothesis. derandomize would take the seed from each test's source and path instead.
settings.register_profile("seeded", derandomize=False, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")
# Hypothesis also draws constants that it finds in the project's modules, so that an example would depend on
# which had been imported and where they are installed. It has no setting for this.
providers.is_local_module_file = lambda path: False

SHARED = Path(__file__).resolve().parents[2] / "shared"
CARD = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4 + fatheduc + motheduc + momdad14 + libcrd14]"  # noqa: E501


def pytest_addoption(parser):
    parser.addoption("--fail-on-skip", action="store_true", help="fail the run if any test is skipped")


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if session.config.getoption("--fail-on-skip") and reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nFailing, since --fail-on-skip was given and a test was skipped.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def absent(name):
    return f"../shared/{name} is absent; it may not be distributed with gmmjax"


@pytest.fixture(scope="session")
def shared_file():
    """Find reference material that may not be distributed with the project, or skip the test."""

    def find(name):
        if not (SHARED / name).exists():
            pytest.skip(absent(name))
        return SHARED / name

    return find


@pytest.fixture(scope="session")
def shared_data(shared_file):
    return lambda name: pd.read_csv(shared_file(f"data/{name}"))


@pytest.fixture(scope="session")
def card_formula():
    return CARD


@pytest.fixture(scope="session")
def card_model():
    import gmmjax as gj

    return gj.LinearIV.from_formula(CARD, gj.load_data("card"))
