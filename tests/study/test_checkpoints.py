"""A study resumes to the same bytes, and never mixes in another study's work."""

import errno
import os
import random
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from gmmjax.study import preparation, runner
from gmmjax.study.storage import archive, facts, fingerprint
from tests.study.designs import saved_bytes

SCRIPT = """
import types, jax, jax.numpy as jnp, numpy as np, gmmjax as gj

SCALE, DATA, TRIM = 2.0, np.linspace(0.0, 1.0, 20), 3.0
config = types.ModuleType("own_config")
config.slope = 0.25

def design(rare):
    def draw(key, shift):
        z, x, y = jax.random.normal(key, (3, 20))
        outlier = jnp.where(z > rare, 100.0, 0.0)
        return gj.LinearIV(SCALE * y + DATA + shift + 0.125 * z + config.slope * x + outlier, x, z)
    return draw

def trimmed(model):
    return jnp.clip(model.y, -TRIM, TRIM).mean()

arguments = dict(
    draw=design(8.0),
    procedures={"trimmed": gj.Custom(trimmed), "first": gj.Custom(lambda model: model.y[0])},
    truth=0.5,
    grid={"shift": [0.0, 1.0]},
    seed=3,
    reps=40,
    compute=gj.Compute(block_size=4),
)
"""
OLDER = f"gmmjax 0.0, jax {jax.__version__}, {facts.PYTHON}"
WITH_MEASURES = ("seed=3,", "seed=3, measures=lambda o: {'gap': o['first'].params[0] - 0.75},")


def run(folder, *edits, **options):
    """Run the script afresh, as a new process would, with ``(old, new)`` edits."""
    source, namespace = SCRIPT, {"__name__": "__main__"}
    for old, new in edits:
        assert source.count(old) == 1
        source = source.replace(old, new)
    exec(source, namespace)
    return gj.simulate(**namespace["arguments"] | options, checkpoint=folder)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "work"


@pytest.fixture
def computed(monkeypatch):
    """The replications that are run for the results, and not as a check of stored ones."""
    numbers, missing_parts = [], runner._missing_parts

    def spy(*arguments):
        parts = missing_parts(*arguments)
        numbers.extend(number for part in parts for number in range(*part))
        return parts

    monkeypatch.setattr(runner, "_missing_parts", spy)
    return numbers


def as_if_written_by(folder, releases, altered=np.array):
    """Rewrite the headers as other releases would have: other traces, bytecode and private classes."""

    def aged(found):
        return {
            path: [f"other {text}", "another release", inside] if under else [text, under, inside]
            for path, (text, under, inside) in found.items()
        }

    for path in folder.iterdir():
        header, arrays = archive.read_archive(path, "checkpoint")
        header |= {"releases": releases, "draw": aged(header["draw"])}
        header["traces"] = {name: dict.fromkeys(calls, "0") for name, calls in header["traces"].items()}
        header["procedures"] = {name: aged(found) for name, found in header["procedures"].items()}
        archive.write_archive(path, "checkpoint", header, list(map(altered, arrays)))


@pytest.mark.parametrize("edits", [(), (WITH_MEASURES,)], ids=["standard", "own measures"])
def test_lost_and_truncated_parts_alone_are_run_again_to_the_same_bytes(edits, folder, tmp_path, computed):
    unbroken = saved_bytes(run(None, *edits), tmp_path / "a")
    assert saved_bytes(run(folder, *edits), tmp_path / "b") == unbroken
    files = contents(folder)
    (folder / "part-0-0-4.npz").unlink()
    os.truncate(folder / "part-0-12-16.npz", 900)
    computed.clear()
    with pytest.warns(UserWarning, match="part-0-12-16.npz' is damaged.*run again"):
        assert saved_bytes(run(folder, *edits), tmp_path / "c") == unbroken
    assert computed == [0, 1, 2, 3, 12, 13, 14, 15]
    assert contents(folder) == files


@pytest.mark.parametrize("edits", [(), (WITH_MEASURES,)], ids=["standard", "own measures"])
def test_replications_can_be_added_or_fewer_read(edits, folder, computed):
    run(folder, *edits, reps=37)
    computed.clear()
    more = run(folder, *edits)
    assert computed == [37, 38, 39]
    pd.testing.assert_frame_equal(more.summary(), run(None, *edits).summary(), rtol=1e-12)
    fewer = run(folder, *edits, reps=38)
    pd.testing.assert_frame_equal(fewer.summary(), run(None, *edits, reps=38).summary(), rtol=1e-12)


CHANGES = [
    ("0.125", "0.126", r"design \(draw\) has changed in its code"),
    ("= 2.0,", "= 2.5,", r"design \(draw\) has changed \(SCALE was 2 and is now 2.5\)"),
    ("design(8.0)", "design(9.0)", "rare was 8 and is now 9"),
    ("1.0, 20)", "1.001, 20)", r"design \(draw\) has changed in the values of DATA"),
    ("= 0.25", "= 0.5", r"design \(draw\) has changed, in something that it calls or reads"),
    ("seed=3", "seed=4", "the seed was 3 and is now 4"),
    ("truth=0.5", "truth=0.6", "the truth has changed"),
    ("[0.0, 1.0]", "[0.0, 2.0]", r"the grid has changed \(shift was \[0, 1\]"),
    ("block_size=4", "precision='float32'", "precision was float64"),
    (", 3.0", ", 4.0", "procedure 'trimmed' has changed.*TRIM was 3"),
    ("y[0]", "y[1]", "procedure 'first' has changed in the code"),
    ("gj.Custom(trimmed)", "gj.Estimate()", "procedure 'trimmed' has changed.*Custom.*Estimate"),
    ('"first"', '"second"', "'first' and 'second' was added or removed"),
    (*WITH_MEASURES, "measures function has changed"),
]


@pytest.mark.parametrize(("old", "new", "message"), CHANGES, ids=[old for old, _, _ in CHANGES])
def test_a_change_is_refused_by_name(old, new, message, folder):
    run(folder)
    files = contents(folder)
    with pytest.raises(gj.InputError, match=message):
        run(folder, (old, new))
    assert contents(folder) == files


def test_a_changed_option_of_a_procedure_is_named():
    def stored(procedure):
        experiment = preparation.Experiment(gj.GaussianIV(9, [1]), {"a": procedure})
        return fingerprint.fingerprint(experiment, [{}], 0)

    before = stored(gj.Select("rmsc"))
    assert fingerprint.change_of_code(before, stored(gj.Select(gj.RMSC(), cov=gj.Robust()))) is None
    cause = fingerprint.change_of_code(before, stored(gj.Select(gj.RMSC("aic"))))
    assert "criterion.penalty was 'bic'" in cause


@pytest.mark.slow
def test_a_changed_file_that_the_draw_reads_is_refused(folder, tmp_path):
    reads = ("+ DATA", f"+ np.loadtxt({str(tmp_path / 'data')!r})")
    (tmp_path / "data").write_text("0")
    run(folder, reads)
    (tmp_path / "data").write_text("0.001")
    with pytest.raises(gj.InputError, match=r"design \(draw\) has changed, in something"):
        run(folder, reads)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "edits",
    [
        [("def trimmed(model):", "# A comment.\n\ndef trimmed(model):\n    'A docstring.'")],
        [("outlier =", "spike ="), ("+ outlier", "+ spike"), ("def draw", "def new"), ("n draw", "n new")],
        [("SCALE * y", "2.0 * y")],
        [("1.0, 20)", "1.0, 20) * (1 + 2e-16)")],
        [("block_size=4", "block_size=3, threads=1")],
    ],
    ids=["comments", "names", "the same trace", "the last bit", "block size"],
)
def test_a_harmless_change_resumes(edits, folder):
    expected = run(folder).summary()
    (folder / "part-0-36-40.npz").unlink()
    kept = {path: path.stat().st_ino for path in folder.iterdir()}
    pd.testing.assert_frame_equal(run(folder, *edits).summary(), expected, rtol=1e-12)
    assert all(path.stat().st_ino == inode for path, inode in kept.items())


@pytest.mark.filterwarnings("error::UserWarning")
def test_other_releases_resume_and_still_notice_a_change(folder, computed):
    expected = run(folder).summary()
    as_if_written_by(folder, OLDER)
    computed.clear()
    pd.testing.assert_frame_equal(run(folder).summary(), expected)
    assert not computed
    with pytest.raises(gj.InputError, match="rare was 8"):
        run(folder, ("design(8.0)", "design(9.0)"))
    with pytest.raises(
        gj.InputError, match=r"procedure 'first' gives other results.*written with gmmjax 0.0"
    ):
        run(folder, ("y[0]", "y[1]"))


def test_a_release_that_draws_other_numbers_keeps_the_work_and_says_so(folder):
    run(folder)
    as_if_written_by(folder, "gmmjax 0.0, jax 0.1, cpython 3.0", altered=lambda values: values[::-1])
    with pytest.warns(UserWarning, match="No change to the study was found.*stored replications are kept"):
        assert run(folder).reps == 40


def test_corrected_results_are_read_with_a_warning_and_never_mixed(folder):
    run(folder)
    for path in folder.iterdir():
        header, arrays = archive.read_archive(path, "checkpoint")
        arrays[header["columns"].index(["first", "estimate"])][...] = 7
        archive.write_archive(path, "checkpoint", header | {"releases": OLDER}, arrays)
    files = contents(folder)
    with pytest.warns(UserWarning, match=r"procedure 'first' gives other results.*are kept"):
        assert set(run(folder).replications().query("procedure == 'first'")["estimate"]) == {7}
    for reps in (38, 44):
        with pytest.raises(gj.InputError, match=r"cannot be mixed.*reps=40 gives the stored figures"):
            run(folder, reps=reps)
    assert contents(folder) == files


def test_a_new_jax_excuses_no_edit_where_the_draws_are_the_same(folder):
    run(folder)
    as_if_written_by(folder, "gmmjax 0.0, jax 0.1, cpython 3.0")
    with pytest.raises(gj.InputError, match="another study: the procedure 'first' gives other results"):
        run(folder, ("y[0]", "y[1]"))


@pytest.mark.slow
def test_a_release_that_traces_more_axes_follows_the_stored_grouping(folder, monkeypatch, computed):
    with monkeypatch.context() as earlier:
        earlier.setattr(preparation, "numeric_axes", lambda points: [])
        expected = run(folder).summary()
    computed.clear()
    pd.testing.assert_frame_equal(run(folder).summary(), expected)
    assert not computed


def test_a_newer_format_is_refused(folder, monkeypatch):
    with monkeypatch.context() as later:
        later.setitem(archive.VERSIONS, "checkpoint", 99)
        run(folder)
    with pytest.raises(gj.StorageError, match=r"format version 99.*Upgrade"):
        run(folder)


@pytest.mark.parametrize(
    ("fault", "kind", "message"),
    [
        (OSError(errno.ENOSPC, "No space"), gj.StorageError, "disk is full.*finished work is in.*resume"),
        (KeyboardInterrupt(), KeyboardInterrupt, "interrupted.*finished work is in.*resume"),
    ],
    ids=["a full disk", "Ctrl-C"],
)
def test_a_stop_in_the_middle_of_a_write_keeps_the_finished_work(fault, kind, message, folder, monkeypatch):
    savez, threads = np.savez, threading.active_count()

    def failing(file, *arrays, **named):
        savez(file, *arrays, **named)
        if len(list(folder.glob("part-*"))) == 3:
            file.truncate(100)
            raise fault

    with monkeypatch.context() as full:
        full.setattr(np, "savez", failing)
        with pytest.raises(kind, match=message) as _kept_as_in_a_notebook:
            run(folder)
    assert sorted(contents(folder)) == ["part-0-0-4.npz", "part-0-4-8.npz", "part-0-8-12.npz"]
    assert threading.active_count() <= threads
    pd.testing.assert_frame_equal(run(folder).summary(), run(None).summary(), check_exact=True)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_process_stopped_at_random_moments_resumes_to_the_same_bytes(folder, tmp_path):
    # A slow disk, so that the signal comes in the middle of the study, and often of a write.
    slow = "import os, time; os.fsync = lambda descriptor: time.sleep(0.1)\n"
    handler = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    script = tmp_path / "study.py"
    script.write_text(slow + handler + SCRIPT + "globals().update(arguments)")
    options = ["--reps", "256", "--block-size", "4", "--checkpoint", folder]
    command = [sys.executable, "-m", "gmmjax", "simulate", script, *options]
    root, moments, done = Path(gj.__file__).parents[1], random.Random(0), 0
    for stop, code in [(signal.SIGKILL, -signal.SIGKILL), (signal.SIGINT, 130)]:
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
        with subprocess.Popen(command, cwd=root, env=environment, stderr=subprocess.PIPE, text=True) as child:
            while len(list(folder.glob("part-*"))) <= done and child.poll() is None:
                time.sleep(0.02)
            time.sleep(moments.uniform(0, 0.5))
            child.send_signal(stop)
            errors = child.communicate(timeout=120)[1]
        assert child.returncode == code, errors
        before, done = done, len(list(folder.glob("part-*")))
        assert before < done < 64
    assert "finished work is in" in errors
    assert "Traceback" not in errors
    resumed = saved_bytes(run(folder, reps=256), tmp_path / "a")
    assert resumed == saved_bytes(run(None, reps=256), tmp_path / "b")
