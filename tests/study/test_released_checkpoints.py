"""Checkpoints that release f1e4e60 really wrote."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import gmmjax as gj
from tests.study.stored.f1e4e60.studies import STUDIES

STORED = Path(__file__).parent / "stored" / "f1e4e60"
COMPUTE = gj.Compute(block_size=4)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def resumed(name, folder, reps=8, **changes):
    shutil.copytree(STORED / name, folder, dirs_exist_ok=True)
    return gj.simulate(**STUDIES[name] | changes, reps=reps, compute=COMPUTE, checkpoint=folder)


@pytest.mark.parametrize(
    "name",
    ["measures", *(pytest.param(n, marks=pytest.mark.slow) for n in ("criteria", "others", "nonlinear"))],
)
def test_a_study_resumes_without_a_warning(name, tmp_path):
    study = resumed(name, tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"part-0-0-4.npz", "part-0-4-8.npz"}
    assert (tmp_path / "part-0-0-4.npz").read_bytes() == (STORED / name / "part-0-0-4.npz").read_bytes()
    unbroken = gj.simulate(**STUDIES[name], reps=8, compute=COMPUTE)
    pd.testing.assert_frame_equal(study.summary(), unbroken.summary(), rtol=1e-6)
