"""Proofs and bounds against enumeration, and how often the local search finds the winner."""

from collections import Counter

import jax
import numpy as np

import gmmjax as gj
from benchmarks.pruned.problems import case
from gmmjax.choices.method import Method
from gmmjax.criteria.base import Context
from gmmjax.engine.records import take_sets
from gmmjax.search.judge import judge
from gmmjax.search.pruned.branching import Units, branch
from gmmjax.search.pruned.coverage import bound_for
from gmmjax.search.pruned.leaders import Leaders
from gmmjax.search.pruned.nodes import Nodes, joined
from gmmjax.search.pruned.prove import Effort, prove
from gmmjax.search.request import Request
from gmmjax.search.scoring import Scoring

#: The last digits of a score, which depend on the order of its sums.
ROUNDING = 1e-12


class Enumerated:
    """A problem with every set scored by the ordinary engine. Its methods yield what they find wrong."""

    def __init__(self, model, criterion, sets, estimator, cov):
        request = Request.of(criterion, sets, Method.of(estimator, cov), model)
        context = Context(jax.device_get(model._problem(request.method)), model._names, request.space)
        self.scoring, self.space = Scoring.of(request.criterion, context, gj.Compute()), request.space
        self.masks = self.space.masks(np.arange(self.space.n_sets))
        self.fits = self.scoring.fits(self.masks)
        self.judged = judge(self.scoring.rule, context, self.fits)
        self.scores, self.winner = np.asarray(self.judged.order), np.asarray(self.judged.choice.fit.included)
        unit = np.abs(self.scores) + (self.scoring.rule.scorer.log_weight or 0)
        self.at_most = self.scores + ROUNDING * unit
        self.n_bounds = 0

    @classmethod
    def of(cls, *selection):
        with jax.enable_x64(True), np.errstate(all="ignore"):
            return cls(*selection)

    def false_proofs(self, start, n_best, budget):
        """The search starts from the set numbered ``start``, so that it has to find the winner itself."""
        effort = Effort(budget, ranks_all=bool(start % 2))
        proof = prove(self.scoring, self.masks[:, [start]], n_best=n_best, effort=effort, progress=False)
        met = (self.masks[:, :, None] == proof.masks[:, None]).all(0).any(1)
        if (self.at_most[~met & self.judged.eligible] < proof.bound).any():
            yield "a set scores below the bound"
        if budget == np.inf and not proof.proven:
            yield "no proof without a limit"
        if not proof.proven or not np.isfinite(self.scores).any():
            return
        chosen = judge(self.scoring.rule, self.scoring.context, take_sets(self.fits, np.flatnonzero(met)))
        if (chosen.choice.fit.included != self.winner).any():
            yield "the proven set is not the winner"
        if budget == np.inf and not np.allclose(
            _ranked(chosen, n_best), _ranked(self.judged, n_best), 1e-9, 0
        ):
            yield "the ranking is not enumeration's"

    def false_bounds(self, rng, n_nodes):
        """Split random nodes: each child's bound must hold, and no set below a threshold may be lost."""
        scoring, problem, k = self.scoring, self.scoring.context.problem, self.space.n_moments
        reference = take_sets(self.fits, [rng.integers(len(self.scores))])
        bound, score_of = bound_for(scoring.criterion, problem, scoring.rule, reference)
        sizes, angles = np.isin(np.arange(k + 1), list(self.space.counts)), self._angles()
        for _ in range(n_nodes):
            node = self._random_node(rng, bound.adds)
            inside = self._members(node, angles)[0] & np.isfinite(self.scores)
            if not inside.any():
                continue
            threshold = np.quantile(self.at_most[inside], rng.choice([0, 0.02, 0.3, 1]))
            leaders = Leaders(score_of, 0, sizes, 1, ceiling=threshold)
            children = joined(list(branch(node, bound, Units.of(self.space, problem.n_retained), leaders)))
            members = self._members(children, angles)
            self.n_bounds += int(np.isfinite(children.bound).sum())
            wanted = inside & (self.scores <= threshold)
            if (wanted & ~members.any(0)).any():
                yield "a node lost a good set"
            if (members & wanted & (self.at_most < children.bound[:, None])).any():
                yield "a set scores below its node's bound"

    def _random_node(self, rng, adds):
        space = self.space
        states = rng.choice(3, (len(space.units), 1), p=rng.dirichlet([1, 1, 2]))
        held = space.unit_masks(states == 0).T
        movable = space.unit_masks(states != 1).T & ~held
        most = np.array([rng.integers(1, max(movable.sum(), 1) + 1)])
        if not movable.any():
            return self._random_node(rng, adds)
        angles = np.array([[-1.0, 1.0]]) * np.pi / 2
        if not adds and len(self.scoring.context.problem.ww) == 2 and rng.random() < 0.5:
            middle = np.nan_to_num(rng.choice(self._angles()))
            angles = np.clip(middle + rng.choice([0.02, 0.3]) * rng.random((1, 2)) * [-1, 1], *angles[0])
        return Nodes(held if adds else held | movable, movable, 0 * most, most, np.array([-np.inf]), angles)

    def _members(self, nodes, angles):
        """Which sets each node holds, shape (nodes, sets)."""
        moved = nodes.base[:, :, None] != self.masks
        moves = moved.sum(1)
        beyond = (angles < nodes.angles[:, :1]) | (angles > nodes.angles[:, 1:])
        within = (moves >= nodes.fewest[:, None]) & (moves <= nodes.most[:, None])
        return within & ~beyond & ~(moved & ~nodes.movable[:, :, None]).any(1)

    def _angles(self):
        """The arctangent of each set's first-step estimate, in the problem's own units."""
        if not hasattr(self, "_first_steps"):
            problem = self.scoring.context.problem
            theta = (self.fits.params[0] - problem.to_coefficients[-1, -1]) / problem.to_coefficients[-1, 0]
            if not problem.method.is_k_class:
                inside = self.masks.T[:, :, None] & self.masks.T[:, None]
                weights = (
                    np.linalg.pinv(problem.first_covariance() * inside, hermitian=True, rtol=1e-14)
                    @ problem.zw[:, 0]
                )
                theta = weights @ problem.zw[:, -1] / (weights @ problem.zw[:, 0])
            self._first_steps = np.arctan(theta)
        return self._first_steps


def _ranked(judged, count):
    order = np.asarray(judged.order)[np.lexsort((judged.order, ~judged.eligible))]
    return np.r_[order[np.isfinite(order)], np.full(count, np.inf)][:count]


def enumerated(seed, k):
    return Enumerated.of(*case(seed, k)[1:])


def faults_of(known, rng):
    """Everything false that two searches and some random nodes say about an enumerated problem."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        start = rng.integers(len(known.scores))
        return [
            *known.false_proofs(start, rng.choice([1, 10]), np.inf),
            *known.false_proofs(start, 1, rng.choice([5e-5, 1e-4, 2e-4])),
            *known.false_bounds(rng, 12),
        ]


def audit(seed, k):
    known = enumerated(seed, k)
    return known, faults_of(known, np.random.default_rng([seed, 1]))


def finds_winner(seed, k, known):
    """Whether the local search ends on the winner, or on a set that ties with it."""
    _, model, criterion, sets, estimator, cov = case(seed, k)
    found = gj.select(model, criterion, sets, estimator=estimator, cov=cov, search="local", progress=False)
    mask = np.isin(model.moment_names, found.selected)
    own, best = (known.scores[(known.masks == m[:, None]).all(0)][0] for m in (mask, known.winner))
    return np.isclose(own, best, rtol=1e-9, atol=1e-12)


def run(quick):
    count, k = (14, 8) if quick else (1092, 10)
    faults, missed, n_bounds, n_winners = {}, Counter(), 0, 0
    for seed in range(count):
        known, found = audit(seed, k)
        faults |= {seed: found} if found else {}
        n_bounds += known.n_bounds
        if np.isfinite(known.scores).any():
            n_winners += 1
            missed[case(seed, k).kind] += not finds_winner(seed, k, known)
    name = f"searches against enumeration, {count:,} problems with k = {k}"
    assert not faults, f"false proofs or bounds, by seed: {faults}"
    share = f"{n_winners - missed.total():,} of {n_winners:,}"
    return [
        {"case": name, "check": f"no false proof, ranking or bound; {n_bounds:,} nodes' bounds checked"},
        {"case": name, "check": f"the local search found the winner in {share}; misses: {dict(+missed)}"},
    ]
