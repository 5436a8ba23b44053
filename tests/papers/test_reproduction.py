"""The comparison with the printed tables, and the papers of Shin and of Dovonon et al."""

import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from gmmjax.papers.catalogue import NAMES, printed_cells
from gmmjax.papers.reproduction import agrees


@pytest.mark.parametrize(
    ("published", "value", "mc_se", "share_of", "reps", "expected"),
    [
        (1.0, 1.061, 0.01, 0, None, True),  # 4 * sqrt(2) * 0.01 + 0.005 = 0.0616
        (1.0, 1.062, 0.01, 0, None, False),
        (1.0, 1.046, 0.01, 0, 100, True),  # 4 * sqrt(1.1) * 0.01 + 0.005 = 0.0470
        (1.0, 1.048, 0.01, 0, 100, False),
        (0.02, 0.0, 0.0, 1, None, True),  # 4 * sqrt(2 * 0.01 * 0.99 / 1000) + 0.005 = 0.0228
        (0.03, 0.0, 0.0, 1, None, False),
        (50.0, 58.0, 0.0, 100, None, True),
        (50.0, 60.0, 0.0, 100, None, False),
        (np.inf, np.inf, 0.0, 0, None, True),
        (np.inf, 5.0, 0.1, 0, None, False),
        (1.0, np.nan, np.nan, 0, None, False),
    ],
)
def test_when_a_cell_agrees(published, value, mc_se, share_of, reps, expected):
    ours = pd.DataFrame(
        {"value": [value], "mc_se": mc_se, "paper_reps": 1000, "unit": 0.01, "share_of": share_of}
    )
    assert agrees(pd.Series([published]), ours, reps)[0] == expected


@pytest.mark.parametrize("paper", NAMES)
def test_the_bundled_cells_are_the_printed_ones(paper, shared_file):
    reference = pd.read_csv(shared_file(f"reference/{paper}.csv"), dtype={"table": str})
    pd.testing.assert_frame_equal(printed_cells(paper)[0], reference.loc[:, :"value"])


@pytest.mark.slow
def test_shin():
    frame = gj.papers.reproduce("shin", ["5.9", "5.8", "5.13"], reps=400)
    assert list(frame.columns[-5:]) == ["statistic", "published", "value", "mc_se", "agrees"]
    assert frame["table"].value_counts().to_dict() == {"5.8": 432, "5.9": 468, "5.13": 480}
    assert frame["agrees"].mean() >= 0.99
    shares = frame[frame["statistic"].str.startswith("select:")]
    totals = shares.groupby(["table", "pi_shape", "concentration", "sigma_ue"])["value"].sum()
    np.testing.assert_allclose(totals, 1)


@pytest.mark.slow
def test_dovonon():
    frame = gj.papers.reproduce("dovonon", 1, reps=100, compute=gj.Compute(unroll=False))
    assert len(frame) == 1026
    assert frame["agrees"].mean() >= 0.99
    strong = frame.query("criterion == 'dn' and category == 'z1+z2' and delta2 == 0")
    assert (strong["published"] == 0).all()
    assert (strong["textbook"] > 0.4).all()


@pytest.mark.slow
def test_dovonon_figures(tmp_path):
    curves = gj.papers.curves("dovonon", ["2b", "4c", "5b"], reps=20, compute=gj.Compute(unroll=False))
    last = curves.query("T == 100_000 and delta2 == 0").set_index(["figure", "procedure"])["value"]
    assert last["2b", "mRMSC"] == 1
    assert last["2b", "the paper's DN"] == 0
    assert last["5b", "mRMSC"] > 0.8
    assert last["4c", "mRMSC"] == pytest.approx(1 / (1.48**2 * 100_000), rel=0.8)
    assert len(gj.papers.plot(curves, "2b", path=tmp_path / "hits.png").axes) == 9
    with pytest.raises(gj.InputError, match="Say which"):
        gj.papers.plot(curves)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gj.papers.reproduce("shim"), "Did you mean 'shin'"),
        (lambda: gj.papers.reproduce("shin", "5.15"), "Unknown table"),
        (lambda: gj.papers.reproduce("shin", 5.10), "as text"),
        (lambda: gj.papers.reproduce("shin", []), "at least one"),
        (lambda: gj.papers.reproduce("shin", reps=0), "reps"),
        (lambda: gj.papers.curves("dovonon", "9"), "Unknown figure"),
        (lambda: gj.papers.plot("dovonon"), "takes the frame"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(gj.InputError, match=message):
        call()
