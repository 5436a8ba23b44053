"""The local search finds what enumeration finds, on the host and in studies, and claims no proof."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from benchmarks.pruned.soundness import enumerated, finds_winner
from gmmjax.choices.method import Method
from gmmjax.criteria.base import Context
from gmmjax.search.local import chains
from gmmjax.search.request import space_of
from tests import plain

BLOCKS = gj.Subsets(keep="z3", blocks=[["z1", "z8"], ["z4", "z5", "z6"]], max_size=6)


def finds_the_winner(seed):
    return finds_winner(seed, 8, enumerated(seed, 8))


def test_it_finds_the_winner_of_a_few_hard_problems():
    assert all(map(finds_the_winner, range(5)))


@pytest.mark.slow
def test_it_finds_the_winner_of_99_in_100():
    assert sum(map(finds_the_winner, range(5, 105))) >= 99


@pytest.mark.parametrize(
    ("p", "liml", "sets"), [(1, False, gj.Subsets()), (2, True, BLOCKS), (3, False, BLOCKS)]
)
def test_swept_scores_are_those_of_plain_fits(p, liml, sets):
    data = plain.sample(9, p)
    model, method = data.model(), Method.of("liml" if liml else "2sls", "homoskedastic")
    context = Context(model._problem(method), model._names, space_of(sets, model._names))
    with np.errstate(all="ignore"):
        schedule = chains.Schedule.of(gj.RMSC(), context, chains=3, moves=40, seed=0)
        trail = chains.swept_trail(gj.RMSC()._bind(context), context, schedule)
    scored = trail.scores < np.inf
    masks = context.space.unit_masks(trail.taken[scored].T).T
    fits = [plain.fit(data, np.flatnonzero(mask), gj.Homoskedastic(), liml) for mask in masks]
    assert len({fit.members for fit in fits}) > 5
    np.testing.assert_allclose(trail.scores[scored], [*map(plain.rmsc(), fits)], atol=1e-7)


@pytest.mark.parametrize(
    ("criterion", "sets", "options"),
    [
        ("rmsc", gj.Subsets(max_size=2), {}),
        ("gmm_aic", BLOCKS, {"estimator": "liml", "cov": "cluster"}),
        ("rmsc", None, {"estimator": gj.OneStep(), "cov": "hac"}),
        (gj.ValidThenRelevant(), None, {}),
        pytest.param(gj.StrengthPretest(), None, {}, marks=pytest.mark.slow),
        pytest.param(gj.FMSC("x1", ["z1", "z3"]), None, {}, marks=pytest.mark.slow),
        pytest.param(lambda fit: fit.j_stat - 4 * fit.included[::2].sum(), None, {}, marks=pytest.mark.slow),
        pytest.param("gmm_bic", None, {"estimator": "iterated"}, marks=pytest.mark.slow),
    ],
    ids=["max_size", "blocks", "one step", "two stages", "pretest", "fmsc", "own", "iterated"],
)
def test_it_serves_every_kind_of_selection(criterion, sets, options):
    model = plain.sample(9, 2, n=400).model()
    best, found = (
        gj.select(model, criterion, sets, search=how, **options) for how in ("exhaustive", "local")
    )
    assert (found.selected, found.bound, found.search) == (best.selected, -np.inf, "local")
    assert found.score == pytest.approx(best.score, rel=1e-8)


@pytest.mark.slow
def test_it_serves_a_nonlinear_model():
    data = plain.sample(7)
    rows = {"y": data.y - data.controls @ [1, -1], "x": data.x[:, 0]}
    model = gj.NonlinearIV(lambda theta, row: row["y"] - jnp.exp(theta[0]) * row["x"], rows, data.z, [0.1])
    assert gj.select(model, "gmm_bic", search="local").selected == gj.select(model, "gmm_bic").selected


def draw(key, k=8):
    noise = jax.random.normal(key, (150, k + 2))
    z, u, v = noise[:, :k], noise[:, k], noise[:, k + 1]
    x = z[:, :4] @ jnp.array([0.6, 0.4, 0.3, 0.2]) + v + u / 2
    return gj.LinearIV(x + u * (1 + jnp.abs(z[:, 0])) + 0.6 * z[:, 2], x, z)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("criterion", "cov"), [(gj.ValidThenRelevant(), "homoskedastic"), ("upward", "robust")]
)
def test_in_a_study_it_chooses_what_enumeration_chooses(criterion, cov):
    procedures = {how: gj.Select(criterion, cov=cov, search=how) for how in ("exhaustive", "local")}
    study = gj.simulate(draw, procedures, reps=20)
    chosen = study.replications().groupby("procedure")["selected"].agg(list)
    assert chosen["local"] == chosen["exhaustive"]
    assert study.summary().query("measure == 'proven'")[["procedure", "value"]].values.tolist() == [
        ["local", 0]
    ]


@pytest.mark.slow
def test_a_bootstrap_of_too_many_sets_searches_locally_and_says_so():
    model = plain.sample(32, n=300).model()
    stability = gj.bootstrap(model, gj.Select("rmsc", cov="homoskedastic"), reps=4)
    assert stability.selected == gj.select(model, "rmsc", cov="homoskedastic").selected
    assert stability.proven is False
    assert "no (local search)" in stability.summary()


def test_a_split_sample_says_whether_its_set_is_proven():
    model = plain.sample(6).model()
    found, best = gj.split_sample(model, "rmsc", search="local"), gj.split_sample(model, "rmsc")
    assert (found.selected, found.selection.proven, best.selection.proven) == (best.selected, False, True)
    assert "no (local search)" in found.summary()


@pytest.mark.parametrize(
    "make",
    [lambda: gj.Local(chains=0), lambda: gj.Local(moves=2.5), lambda: gj.Select("rmsc", search="tabu")],
)
def test_a_bad_search_is_refused(make):
    with pytest.raises(gj.InputError, match=r"whole number|Unknown search 'tabu'"):
        make()


def test_too_many_candidates_are_refused_unless_their_sets_are_few():
    y, x, *z = np.random.default_rng(0).normal(size=(1003, 1100))
    model = gj.LinearIV(y, x + z[700], np.transpose(z))
    with pytest.raises(gj.InputError, match="1,001 candidates to choose among, and the limit is 1,000"):
        gj.select(model, "rmsc")
    assert gj.select(model, "rmsc", gj.Subsets(max_size=1), cov="homoskedastic").selected == ("z701",)
