"""Testing procedures, the strength pretest, and what a selection warns of."""

import numpy as np
import pytest

import gmmjax as gj
from tests import plain


def design(z_u_cov, strength=1.0, n=2000):
    rng = np.random.default_rng(1)
    z = rng.normal(size=(n, len(z_u_cov)))
    x = strength * z.sum(1) + rng.normal(size=n)
    # Most of the sampling noise is taken out, so that no J test rejects a valid set by chance.
    u = rng.normal(size=n)
    u -= 0.9 * z @ np.linalg.lstsq(z, u, rcond=None)[0]
    return gj.LinearIV(x + z @ np.array(z_u_cov) + u, x, z)


def notes(model, criterion, **options):
    return " ".join(gj.select(model, criterion, **options).notes)


@pytest.mark.parametrize("criterion", ["gmm_bic", "downward"])
def test_validity_warnings(criterion):
    clear = notes(design([0, 0, 0, 1]), criterion)
    assert "unreliable" not in clear
    assert "No over-identified" not in clear
    assert "unreliable" in notes(design([0, 0, 1, 1]), criterion)
    assert "No over-identified set is supported" in notes(design([-1, 0, 1, 2]), criterion)


def test_a_relevance_criterion_doubts_invalid_candidates():
    assert "ValidThenRelevant" in notes(design([0, 0, 0, 1]), "rmsc")
    assert "ValidThenRelevant" not in notes(design([0, 0, 0, 0]), "rmsc")


def test_upward_testing_stops_at_the_first_rejected_size():
    model, sets = design([0, 0, 0, 1]), [["z1"], ["z1", "z4"], ["z1", "z2", "z3"]]
    found = gj.compare_criteria(model, ["downward", "upward"], sets)
    assert (found["downward"].selected, found["upward"].selected) == (("z1", "z2", "z3"), ("z1",))


def test_the_level_may_depend_on_n():
    model, seen = design([0, 0, 0, 0.15]), []
    lenient = gj.Downward(lambda n: seen.append(n) or 1e-12)
    found = gj.compare_criteria(model, {"fixed": "downward", "lenient": lenient})
    assert seen == [2000]
    assert (len(found["fixed"].selected), len(found["lenient"].selected)) == (3, 4)


def test_the_pretest_keeps_all_of_the_weak_instruments():
    pretested = gj.StrengthPretest("mrmsc")
    weak = gj.compare_criteria(design([0, 0, 0, 0], 0.03), {"plain": "mrmsc", "pretested": pretested})
    assert len(weak["plain"].selected) < 4
    assert len(weak["pretested"].selected) == 4
    assert weak["pretested"].ranking["moments"][0] == weak["pretested"].selected
    assert "all were kept" in " ".join(weak["pretested"].notes)

    data = plain.sample(4, invalid=0)
    strong = gj.compare_criteria(data.model(), {"plain": "mrmsc", "pretested": pretested})
    assert strong["pretested"].selected == strong["plain"].selected
    statistic = plain.fit(data, range(4), gj.Homoskedastic()).cragg_donald
    assert f"is {statistic:.2f}, against Stock and Yogo's 24.58" in " ".join(strong["pretested"].notes)


def test_stock_and_yogo():
    assert gj.stock_yogo(1) == 16.38
    assert gj.stock_yogo(8, test="bias", tolerance=0.05) == 20.25
    assert gj.stock_yogo(2, 2) == 7.03
    with pytest.raises(gj.InputError, match="covers 3 to"):
        gj.stock_yogo(2, test="bias")
    with pytest.raises(gj.InputError, match="no tolerance"):
        gj.stock_yogo(3, tolerance=0.12)
