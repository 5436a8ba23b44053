"""No proof and no bound of the pruned search is false, and it refuses what it cannot bound."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from benchmarks.pruned.reach import draw
from benchmarks.pruned.soundness import audit
from gmmjax.search.pruned.bounds.gains import Gains
from tests import plain


@pytest.mark.parametrize(
    "seed", [*range(14), *(pytest.param(s, marks=pytest.mark.slow) for s in range(14, 112))]
)
def test_proofs_and_bounds_agree_with_enumeration(seed):
    assert audit(seed, 8)[1] == []


def test_a_rival_within_the_rounding_of_nearly_collinear_instruments_is_met():
    assert audit(863, 10)[1] == []


def test_the_audit_notices_a_bound_that_is_too_high(monkeypatch):
    true = Gains._tightened
    monkeypatch.setattr(Gains, "_tightened", lambda *arguments: 0.99 * true(*arguments))
    assert all(audit(seed, 8)[1] for seed in (5, 6, 7))


@pytest.mark.parametrize("p", [1, 2])
def test_it_ranks_as_plain_fits_of_each_set_do(p):
    data = plain.sample(8, p)
    scores = sorted(plain.rmsc()(plain.fit(data, members, gj.Robust())) for members in plain.subsets(8, p))
    found = gj.select(data.model(), "rmsc", search="pruned")
    assert (found.proven, found.bound, found.search) == (True, found.score, "pruned")
    np.testing.assert_allclose(found.ranking["score"], scores[:10], atol=1e-8)


@pytest.mark.parametrize("criterion", ["rmsc", "gmm_bic"])
def test_the_units_and_the_order_of_the_instruments_change_nothing(criterion):
    model, rng = draw(40, 3000, 0.5, "sparse", 0, n_invalid=4), np.random.default_rng(0)
    z = pd.DataFrame(model.instruments * 10.0 ** rng.integers(-4, 5, 40), columns=model.moment_names)
    other = gj.LinearIV(model.y, model.endog, z.iloc[:, rng.permutation(40)])
    one, two = (gj.select(each, criterion, cov="homoskedastic", top=1) for each in (model, other))
    assert one.proven and two.proven  # noqa: PT018
    assert set(one.selected) == set(two.selected)
    assert one.score == pytest.approx(two.score, rel=1e-8)


def test_a_spent_budget_leaves_the_best_set_and_a_bound():
    model = draw(32, 1000, 0.8, "decaying", 0)
    cut, again, whole = (
        gj.select(model, "rmsc", cov="homoskedastic", search=gj.Pruned(budget))
        for budget in (1e-4, 1e-4, math.inf)
    )
    assert (cut.proven, whole.proven) == (False, True)
    assert -np.inf < cut.bound < whole.score <= cut.score + 1e-12
    assert (again.selected, again.bound) == (cut.selected, cut.bound)
    assert not cut.ranking["proven"].any()
    text = " ".join(str(cut.summary()).split())
    assert "no (pruned search)" in text
    assert f"No set scores below {cut.bound:.8g}" in text


def test_the_progress_bar_shows_the_gap(capsys):
    gj.select(draw(32, 1000, 0.8, "decaying", 0), "rmsc", search=gj.Pruned(1e-4), progress=True)
    assert "Proving the best set, gap" in capsys.readouterr().err


@dataclass(frozen=True)
class Contrary(gj.RMSC):
    def _bind(self, context):
        rule = super()._bind(context)
        return rule._replace(scorer=rule.scorer._replace(fit_term=lambda fits: 1 / fits._det))


@pytest.mark.parametrize(
    ("criterion", "options", "reason"),
    [
        (lambda fit: jnp.trace(fit.variance), {}, "has no bound"),
        (Contrary(), {}, "has no bound"),
        ("gmm_bic", {"estimator": "cue"}, "no bound under"),
        ("rmsc", {"estimator": "fuller", "cov": "homoskedastic"}, "Fuller"),
    ],
    ids=["own", "subclass", "cue", "fuller"],
)
def test_what_has_no_bound_is_refused(criterion, options, reason):
    with pytest.raises(gj.InputError, match=f"cannot be pruned: .*{reason}.*search='auto'"):
        gj.select(plain.sample(6).model(), criterion, search="pruned", **options)


@pytest.mark.parametrize("budget", [-1, math.nan, "1", None])
@pytest.mark.parametrize("kind", [gj.Pruned, gj.Auto])
def test_a_bad_budget_is_refused(kind, budget):
    with pytest.raises(gj.InputError, match="budget must be a number of 0 or more"):
        kind(budget)


def test_a_study_refuses_to_promise_a_proof_that_it_cannot_give():
    with pytest.raises(gj.InputError, match="Use search='local'"):
        gj.simulate(gj.GaussianIV(100, np.ones(32)), gj.Select("rmsc", search="pruned"), reps=2)


@pytest.mark.slow
def test_it_proves_the_best_quarters_of_birth(shared_file):
    data = pd.read_csv(shared_file("data/ak91.csv.gz"))
    found = gj.select(gj.LinearIV.from_formula("lwage ~ C(yob) + [educ ~ C(qob):C(yob)]", data), "rmsc")
    assert (found.proven, len(found.selected)) == (True, 20)
    assert found.score == pytest.approx(4.7139029, abs=1e-7)
    assert len(str(found.summary()).splitlines()) <= 40
