"""Checkpoints that release f1e4e60 really wrote."""

import shutil
from dataclasses import replace
from pathlib import Path

import jax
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


def test_a_clustered_study_keeps_the_law_that_it_was_made_with(tmp_path):
    procedures = STUDIES["clustered"]["procedures"]
    asymptotic = procedures | {"all": replace(procedures["all"], cov=gj.Cluster(finite_sample=False))}
    unbroken = gj.simulate(**STUDIES["clustered"] | {"procedures": asymptotic}, reps=12, compute=COMPUTE)
    for reps in (4, 8, 12):
        with pytest.warns(UserWarning, match=r"resumes with cov=Cluster\(finite_sample=False\) in 'all'"):
            study = resumed("clustered", tmp_path, reps)
    pd.testing.assert_frame_equal(study.summary(), unbroken.summary(), rtol=1e-6)
    silent = resumed("clustered", tmp_path, 12, procedures=asymptotic)
    pd.testing.assert_frame_equal(silent.summary(), study.summary())


def test_the_other_random_stream_is_found_though_the_release_stored_no_setting(tmp_path):
    with jax.threefry_partitionable(False), pytest.raises(gj.InputError, match="give other results now"):
        resumed("measures", tmp_path)


def test_a_study_with_absorbed_effects_opens_but_is_not_extended(tmp_path):
    with pytest.warns(UserWarning, match=r"absorbed effects cost degrees of freedom.*are kept"):
        stored = resumed("absorbed", tmp_path, reps=4).replications()
    now = gj.simulate(**STUDIES["absorbed"], reps=4, compute=COMPUTE).replications()
    pd.testing.assert_series_equal(stored["std_error"] * (40 / 30) ** 0.5, now["std_error"])
    with pytest.raises(gj.InputError, match=r"absorbed effects cost.*another folder.*reps=4 gives"):
        resumed("absorbed", tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["part-0-0-4.npz"]
