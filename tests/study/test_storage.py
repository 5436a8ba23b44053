"""Saved studies, and the promise that what version 1 stored opens in every later release."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gmmjax as gj
from gmmjax.study.storage import archive
from tests.study.designs import MEAN, figure, saved_bytes, tiny
from tests.study.stored.design import ARGUMENTS

STORED = Path(__file__).parent / "stored"
COMPUTE = gj.Compute(block_size=4)


@pytest.fixture(scope="module")
def study():
    return gj.simulate(**ARGUMENTS, reps=12, compute=COMPUTE)


def assert_same(first, second, frames, **options):
    assert (first.reps, first.seed) == (second.reps, second.seed)
    for name in frames:
        pd.testing.assert_frame_equal(getattr(first, name)(), getattr(second, name)(), **options)


def test_a_saved_study_comes_back_whole_and_saves_to_the_same_bytes(study, tmp_path):
    content = saved_bytes(study, tmp_path / "whole")
    loaded = gj.Study.load(tmp_path / "whole")
    assert_same(study, loaded, ["summary", "frequencies", "replications"], check_exact=True)
    assert saved_bytes(loaded, tmp_path / "again") == content


def test_replications_are_saved_only_on_request(study, tmp_path):
    study.save(tmp_path / "small.npz")
    loaded = gj.Study.load(tmp_path / "small.npz")
    assert_same(study, loaded, ["summary", "frequencies"], check_exact=True)
    assert str(loaded) == str(study)
    with pytest.raises(gj.InputError, match="replications=True"):
        loaded.replications()


def test_own_measures_and_odd_grid_values_come_back(tmp_path):
    grid = {"v": [np.ones((2, 2))], "f": [np.exp], "é": [None], "limit": [np.inf]}
    study = gj.simulate(
        lambda key, **_: tiny(key), MEAN, grid=grid, reps=3, measures=lambda o: {"m": o["custom"].params[0]}
    )
    study.save(tmp_path / "own", replications=True)
    assert_same(study, gj.Study.load(tmp_path / "own"), ["summary", "frequencies"], check_exact=True)


def test_a_study_of_version_1_opens(study):
    stored = gj.Study.load(STORED / "study-1.npz")
    assert figure(stored, "rmse", strength=1.0) == pytest.approx((0.357060384, 0.114034415))
    keys = ["strength", "procedure", "measure", "parameter"]
    both = stored.summary().merge(study.summary(), on=keys)
    assert len(both) == len(stored.summary()) == 22
    np.testing.assert_allclose(both["value_x"], both["value_y"], rtol=1e-9)
    assert_same(stored, study, ["frequencies"])
    assert list(stored.replications()["selected"]) == list(study.replications()["selected"])


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_checkpoint_of_version_1_resumes(study, tmp_path):
    shutil.copytree(STORED / "checkpoint-1", tmp_path, dirs_exist_ok=True)
    before = {path: path.stat().st_ino for path in tmp_path.iterdir()}
    resumed = gj.simulate(**ARGUMENTS, reps=12, compute=COMPUTE, checkpoint=tmp_path)
    assert {path.name for path in tmp_path.iterdir() if path not in before} == {"part-0-8-12.npz"}
    assert all(path.stat().st_ino == inode for path, inode in before.items())
    assert_same(resumed, study, ["frequencies"])
    np.testing.assert_allclose(resumed.replications()["estimate"], study.replications()["estimate"], 1e-9)


@pytest.mark.parametrize("path", sorted(STORED.rglob("*.npz")), ids=lambda path: path.name)
def test_numpy_alone_reads_the_files_without_pickle(path):
    with np.load(path, allow_pickle=False) as file:
        header = json.loads(file["header"].tobytes())
        assert header["version"] == 1
        assert {file[f"arr_{i}"].dtype.kind for i in range(header["arrays"])} <= set("bif")


def test_a_pickle_is_never_opened(tmp_path):
    header = json.dumps({"format": "gmmjax study", "version": 1, "arrays": 1}).encode()
    np.savez(tmp_path / "a.npz", np.array([{}], object), header=np.frombuffer(header, np.uint8))
    with pytest.raises(gj.StorageError, match="damaged"):
        gj.Study.load(tmp_path / "a.npz")


def test_a_newer_format_another_kind_of_file_and_a_missing_one_are_named(study, tmp_path, monkeypatch):
    with monkeypatch.context() as later:
        later.setitem(archive.VERSIONS, "study", 99)
        study.save(tmp_path / "new")
    for path, message in [
        (tmp_path / "new", "version 99.*Upgrade gmmjax"),
        (STORED / "checkpoint-1" / "part-0-0-4.npz", "checkpoint file, not a gmmjax study"),
        (STORED / "design.py", "not a gmmjax study file"),
        (tmp_path / "absent", "No such file"),
    ]:
        with pytest.raises(gj.StorageError, match=message):
            gj.Study.load(path)


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.integers(0, 8))
def test_a_cut_or_a_flipped_bit_is_noticed_or_harmless(tmp_path_factory, position, bit):
    source, path = STORED / "checkpoint-1" / "part-0-0-4.npz", tmp_path_factory.getbasetemp() / "hurt.npz"
    content = bytearray(source.read_bytes())
    position = position * 7919 % len(content)
    content[position:] = b"" if bit == 8 else bytes([content[position] ^ 1 << bit]) + content[position + 1 :]
    path.write_bytes(content)
    try:
        found = archive.read_archive(path, "checkpoint")
    except archive.DamagedFile:
        return
    np.testing.assert_equal(found, archive.read_archive(source, "checkpoint"))
