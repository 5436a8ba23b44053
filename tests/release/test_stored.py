"""Studies and checkpoints that release f1e4e60 wrote open and resume."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from tests.release.stored.designs import STUDIES, run

STORED = Path(__file__).parent / "stored"


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", [pytest.param("function", marks=pytest.mark.slow), "gaussian"])
def test_a_checkpoint_resumes_to_the_study_that_the_release_gave(name, tmp_path):
    shutil.copytree(STORED / name, tmp_path, dirs_exist_ok=True)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    resumed, released = run(name, 12, tmp_path), gj.Study.load(STORED / f"{name}.npz")

    assert [path.name for path in tmp_path.iterdir() if path not in before] == ["part-0-8-12.npz"]
    assert all(path.read_bytes() == content for path, content in before.items())
    assert set(released.summary()["procedure"]) == set(STUDIES[name]["procedures"])
    keys = [*released.grid, "procedure", "measure", "parameter"]
    both = released.summary().merge(resumed.summary(), "left", keys)
    np.testing.assert_allclose(both["value_y"], both["value_x"], rtol=1e-8)
    pd.testing.assert_frame_equal(
        resumed.replications()[released.replications().columns], released.replications()
    )
