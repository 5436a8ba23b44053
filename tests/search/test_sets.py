"""Candidate spaces, the fits of all their sets, and searches that are refused."""

from enum import IntEnum
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

import gmmjax as gj
from gmmjax.engine.subsets import shortlist
from gmmjax.engine.subsets.plan import SetBlock
from gmmjax.engine.subsets.space import Space
from tests import plain

DATA = plain.sample(5, p=2)
exhaustive = partial(gj.select, search="exhaustive")


@pytest.mark.parametrize("cov", [gj.Homoskedastic(), gj.Robust(False), gj.HAC(bandwidth=3)], ids=str)
def test_every_set_as_a_plain_fit(cov):
    frame = gj.fit_sets(DATA.model(), cov=cov).to_frame()
    fits = [plain.fit(DATA, members, cov) for members in plain.subsets(5, 2)]
    assert list(frame["moments"]) == [plain.named(f.members) for f in fits]
    expected = [[*f.params, *np.sqrt(np.diag(f.variance) / f.nobs), f.j_stat, f.cragg_donald] for f in fits]
    np.testing.assert_allclose(
        frame[["x1", "x2", "x1_se", "x2_se", "j_stat", "cragg_donald"]], expected, 1e-7
    )


@pytest.mark.parametrize(
    ("sets", "expected"),
    [
        ("nested", ["12", "123", "1234", "12345"]),
        (gj.Nested(keep=["z4"]), ["14", "124", "1234", "12345"]),
        (gj.Subsets(keep=["z2"], max_size=2), ["12", "23", "24", "25"]),
        (gj.Subsets(blocks={"a": ["z1", "z2", "z3"]}), ["45", "123", "1234", "1235", "12345"]),
        ([["z5", "z1"], ["z2", "z3"], ["z1", "z5"]], ["15", "23"]),
    ],
)
def test_which_sets_a_space_holds(sets, expected):
    moments = gj.fit_sets(DATA.model(), sets, cov="homoskedastic").to_frame()["moments"]
    assert ["".join(names).replace("z", "") for names in moments] == expected


def test_an_under_identified_set_is_counted_and_never_chosen():
    selection = gj.select(DATA.model(), lambda fit: fit.size, [["z1"], ["z1", "z2"]], cov="homoskedastic")
    assert (selection.selected, selection.failures) == (("z1", "z2"), {"under-identified": 1})


def test_every_set_uses_the_same_rows():
    formula = "lwage ~ exper + expersq + black + south + [educ ~ nearc4 + fatheduc]"
    fits = gj.fit_sets(gj.LinearIV.from_formula(formula, gj.load_data("card")), estimator="2sls")
    assert fits.nobs == 2320
    np.testing.assert_allclose(fits.to_frame()["educ"][[0, 2]], [0.2170519898, 0.1113731091], 1e-8)
    assert "690" in fits.summary()


def test_a_collinear_copy_earns_no_bonus():
    mroz = gj.load_data("mroz").query("inlf == 1").assign(copy=lambda frame: frame["motheduc"] + 10)
    formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc + huseduc + copy]"
    selection = gj.select(gj.LinearIV.from_formula(formula, mroz), "gmm_bic", cov="homoskedastic")
    assert (selection.selected, selection.failures) == (("motheduc", "fatheduc", "huseduc"), {"singular": 4})
    best = selection.ranking.iloc[0]
    assert (best["j_stat"], best["cragg_donald"]) == pytest.approx((1.115043, 104.2942), rel=1e-6)


def test_sets_with_more_moments_than_clusters_are_singular():
    data = plain.sample(4)
    model = gj.LinearIV(data.y, data.x, data.z, clusters=np.arange(200) % 3)
    frame = gj.fit_sets(model, cov="cluster").to_frame()
    assert list(frame["status"] == "singular") == list(frame["size"] >= 3)
    assert frame["j_stat"][frame["size"] >= 3].isna().all()


@pytest.mark.parametrize(
    ("sets", "message"),
    [
        (gj.Subsets(keep="z9"), "Unknown moment 'z9'"),
        (gj.Subsets(keep="w1"), "is a control"),
        (gj.Subsets(max_size=1), "under-identified"),
        (gj.Subsets(keep=["z1", "z2", "z3"], max_size=2), "below the 3 moments"),
        (gj.Subsets(blocks=[["z1", "z2"], ["z2"]]), "overlap in 'z2'"),
        (["z1", "z2"], "list of lists"),
        ([[]], "empty"),
    ],
)
def test_a_bad_space_names_its_cause(sets, message):
    with pytest.raises(gj.InputError, match=message):
        gj.select(DATA.model(), "rmsc", sets)


@pytest.mark.parametrize(
    ("k", "search", "message"),
    [
        (31, lambda model: exhaustive(model, "rmsc", cov="homoskedastic"), "2,147,483,647 candidate sets"),
        (90, lambda model: exhaustive(model, "rmsc", cov="homoskedastic"), r"about 2\^"),
        (27, lambda model: exhaustive(model, "rmsc"), r"2\^26"),
        (21, lambda model: exhaustive(model, "rmsc", estimator="cue"), r"2\^20"),
        (23, gj.fit_sets, r"2\^22"),
    ],
)
def test_too_large_a_search_is_refused(k, search, message):
    with pytest.raises(gj.InputError, match=f"{message}.*max_size"):
        search(plain.sample(k).model())


@pytest.mark.slow
def test_small_sets_among_many_instruments():
    data = plain.sample(70)
    selection = gj.select(data.model(), "rmsc", gj.Subsets(max_size=2), cov="homoskedastic")
    pairs = [(i, j) for i in range(70) for j in range(i + 1, 70)] + [(i,) for i in range(70)]
    best = min((plain.fit(data, members, gj.Homoskedastic()) for members in pairs), key=plain.rmsc())
    assert (selection.selected, selection.n_sets) == (plain.named(best.members), len(pairs))


def test_a_summary_says_what_was_fitted_and_whether_it_clusters():
    card = gj.load_data("card")
    model = gj.LinearIV.from_formula("lwage ~ [educ ~ nearc2 + nearc4]", card, absorb="exper", clusters="age")
    clustered, robust = (
        " ".join(gj.select(model, "rmsc", cov=cov).summary().split()) for cov in ("cluster", "robust")
    )
    assert all(text in clustered for text in ("Dependent variable lwage", "11 clusters", "exper"))
    assert "only cov='cluster'" in robust
    assert "only cov='cluster'" not in clustered
    with pytest.raises(gj.InputError, match=r"takes C\(age\)"):
        gj.LinearIV.from_formula("lwage ~ [educ ~ i.age]", card)


def test_ties_are_ordered_from_the_masks_of_any_length():
    masks = np.zeros((200, 5), bool)
    for column, members in enumerate([(0, 1, 2), (3, 199), (3, 130), (4, 5), (3, 130)]):
        masks[members, column] = True
    space, sizes = Space(200, units=tuple((i,) for i in range(200)), max_size=200), masks.sum(0)
    assert space.first(masks, sizes, np.ones(5, bool)) == 2
    assert space.first(masks, sizes, np.array([1, 1, 0, 1, 0], bool)) == 1
    assert list(space.distinct(masks)) == [0, 2, 1, 3]


def test_listed_sets_tie_in_the_order_of_the_list(screened):
    listed = [["z1", "z2", "z3"], ["z4", "z5"], ["z1", "z2"]]
    selection = gj.select(DATA.model(), lambda fit: 0.0, listed, cov="homoskedastic")
    assert list(selection.ranking["moments"]) == [tuple(listed[i]) for i in (1, 2, 0)]


def test_failure_counts_have_room_for_any_number_of_statuses(monkeypatch):
    many = IntEnum("Status", ["OK", *"ABCDEFGHIJKL"], start=0)
    monkeypatch.setattr(shortlist, "Status", many)
    statuses = np.tile(np.arange(len(many), dtype=np.int32), (32, 1))
    block = SetBlock(statuses[0], np.ones(len(many), int), [(0, SimpleNamespace(status=s)) for s in statuses])
    counts = shortlist._count_failures(block, Space(1, listed=((0,),)), None)
    assert list(counts) == [0] + [32] * 12
