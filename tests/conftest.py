import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
# For the worker processes: idle BLAS threads spin, and would take each other's cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"
CARD = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2 + nearc4 + fatheduc + motheduc + momdad14 + libcrd14]"  # noqa: E501


@pytest.fixture(scope="session")
def shared_file():
    """Find reference material that may not be distributed with the project, or skip the test."""

    def find(name):
        if not (SHARED / name).exists():
            pytest.skip(f"../shared/{name} is absent; it may not be distributed with gmmjax")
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
