from pathlib import Path
from unittest import mock

import jax
import pandas as pd
import pytest

import gmmjax as gj
from tests.study.designs import MEAN, tiny

STUDY = """from tests.study.designs import MEAN as procedures, tiny as draw

print("chatter")
truth, grid, reps, seed = 0.25, {"shift": [0.0, 1.0]}, 6, 9
if __name__ == "__main__":
    raise SystemExit("not for the command")
"""


@pytest.fixture
def simulate(run):
    def finished(*arguments, source=STUDY):
        Path("own.py").write_text(source)
        return run("simulate", "own.py", *arguments)

    return finished


def test_the_command_gives_the_librarys_study_and_writes_its_files(simulate):
    expected = gj.simulate(tiny, MEAN, truth=0.25, grid={"shift": [0.0, 1.0]}, reps=6, seed=9)
    files = ["--save", "s.npz", "--replications", "r.csv", "--out", "f.csv", "--plot", "p.svg"]
    finished = simulate("--json", "--measure", "rmse", *files)
    assert [row["value"] for row in finished.record["summary"]] == list(expected.summary()["value"])
    assert "chatter" in finished.err
    pd.testing.assert_frame_equal(gj.Study.load("s.npz").summary(), expected.summary())
    assert list(pd.read_csv("r.csv")["estimate"]) == pytest.approx(list(expected.replications()["estimate"]))
    assert list(pd.read_csv("f.csv")["mc_se"]) == pytest.approx(list(expected.summary()["mc_se"]))
    assert "<svg" in Path("p.svg").read_text()


def test_flags_lay_the_table_out(simulate):
    study = gj.simulate(tiny, MEAN, truth=0.25, grid={"shift": [0.0, 1.0]}, reps=6, seed=9)
    printed = simulate("--measure", "rmse", "--columns", "procedure", "--mc-se", "--decimals", 2).out
    assert printed.strip() == study.table("rmse", columns="procedure", mc_se=True, decimals=2)


def test_flags_override_the_file_and_a_checkpoint_knows_its_seed(simulate):
    record = simulate("--reps", 5, "--seed", 0, "--checkpoint", "work", "--json").record
    assert (record["reps"], record["seed"]) == (5, 0)
    refused = simulate("--checkpoint", "work")
    assert refused.code == 2
    assert "the seed was 0 and is now 9" in refused.err


def test_an_unknown_measure_does_not_lose_the_study(simulate):
    finished = simulate("--measure", "rsme")
    assert "Did you mean 'rmse'" in finished.err
    assert "median_bias" in finished.out


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("draw = 1", "does not define 'procedures'"),
        ("\ndraw = (", "own.py, line 2: "),
        ("\n\n1 / 0", "own.py, line 3: ZeroDivisionError"),
        (STUDY + "def draw(key, shift):\n    return missing", "own.py, line 8: NameError"),
        (
            STUDY + "import jax\ndraw = lambda key, shift: jax.random.normal(key) or 1",
            "line 8: The draw func",
        ),
    ],
)
def test_a_fault_in_the_file_is_named_by_its_line(source, message, simulate):
    finished = simulate(source=source)
    assert (finished.code, finished.out) == (2, "")
    assert message in finished.err


def test_a_file_that_is_not_python_or_is_absent_is_refused(run):
    assert "not a .py file" in run("simulate", "card.csv").err
    assert "Cannot read 'absent.py'" in run("simulate", "absent.py").err


@pytest.fixture
def initialize(monkeypatch):
    monkeypatch.setattr(jax.distributed, "initialize", stand_in := mock.Mock())
    return stand_in


def test_hosts_meet_only_where_they_are_told_to_and_only_the_first_reports(simulate, initialize):
    assert simulate().out
    initialize.assert_not_called()
    finished = simulate("--coordinator", "127.0.0.1:9", "--processes", 2, "--process-id", 1, "--save", "s")
    initialize.assert_called_once_with(
        "127.0.0.1:9", 2, 1, coordinator_bind_address="127.0.0.1:9", cluster_detection_method="deactivate"
    )
    assert (finished.code, finished.out, Path("s").exists()) == (0, "", False)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--processes 2", "needs --coordinator"),
        ("--coordinator 127.0.0.1", "HOST:PORT"),
        ("--coordinator 127.0.0.1:9", "needs --processes"),
        ("--coordinator 127.0.0.1:9 --processes 2 --process-id 2", "from 0 to N - 1"),
    ],
)
def test_incomplete_host_flags_are_refused(arguments, message, simulate, initialize):
    assert message in simulate(*arguments.split()).err
    initialize.assert_not_called()
