"""One step of the search: bound a batch of nodes, and split those that stay open.

A node's children each move one of its units, and give up the units before it. So the base of every node is
a different set, and a child is often closed by its parent's bound before it costs anything.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from gmmjax.engine.subsets.space import Space
from gmmjax.search.pruned.bounds.base import Assessment, Bound, Cases
from gmmjax.search.pruned.leaders import Leaders
from gmmjax.search.pruned.nodes import Nodes

#: A node's angles are halved if it holds more than e^12 sets, and their width costs more than this much of J
#: and more than this share of the node's shortfall.
_FEWEST_LOG_SETS = 12.0
_LEAST_BLUR = 8.0
_BLUR_SHARE = 0.3


class Units(NamedTuple):
    """For each moment, and for the padding after the last: its block's number and size."""

    numbers: np.ndarray
    lengths: np.ndarray

    @classmethod
    def of(cls, space: Space, n_retained: int) -> "Units":
        numbers = np.full(space.n_moments + n_retained + 1, len(space.units))
        lengths = np.ones(len(numbers), int)
        for number, unit in enumerate(space.units):
            numbers[list(unit)], lengths[list(unit)] = number, len(unit)
        return cls(numbers, lengths)

    def greatest(self, values: np.ndarray, moments: np.ndarray) -> np.ndarray:
        """Give each of the ``moments`` (N, w) the greatest value in its block."""
        if self.lengths.max() == 1:
            return values
        places = np.arange(len(values))[:, None], self.numbers[moments]
        found = np.full((len(values), self.numbers[-1] + 1), values.min())
        np.maximum.at(found, places, values)
        return found[places]


def branch(nodes: Nodes, bound: Bound, units: Units, leaders: Leaders) -> Iterator[Nodes]:
    """Yield nodes that between them hold every set of ``nodes`` that may join the leaders."""
    seen = bound.assess(nodes)
    moves, everyone = np.arange(nodes.most.max() + 1), np.arange(len(nodes.base))
    sizes = np.clip(nodes.base.sum(1)[:, None] + (moves if bound.adds else -moves), 0, nodes.base.shape[1])
    least = _least(seen, everyone, lambda gains: gains.of_any(moves[-1]), len(moves))[:, 0]
    allowed = (moves >= nodes.fewest[:, None]) & (moves <= nodes.most[:, None])
    limits = leaders.limits[sizes]
    viable: np.ndarray = allowed & (least <= limits) & ~np.asarray(seen.instruments.singular)[:, None]

    if seen.angles is not None and (halved := _blurred(nodes, seen, viable, limits - least)).any():
        fewest, most = _ends(viable[halved])
        for end in range(2):
            angles = seen.angles[halved]
            angles[:, end] = seen.angles[halved].mean(1)
            yield nodes.take(halved)._replace(fewest=fewest, most=most, angles=angles)
        viable[halved] = False
    alone = nodes.take(viable[:, 0])
    own = leaders.score_of(least[viable[:, 0], 0], sizes[viable[:, 0], 0])
    yield alone._replace(most=0 * alone.most, bound=np.fmax(alone.bound, own))

    viable[:, 0] = False
    if len(rows := np.flatnonzero(viable.any(1))):
        span = _ends(viable[rows])[1].max() + 1
        outlook = _Outlook(
            sizes[rows, :span], least[rows, :span], np.where(viable, limits, -np.inf)[rows, :span]
        )
        yield _children(nodes.take(rows), seen, rows, outlook, units, leaders)


class _Outlook(NamedTuple):
    """By node and number of moves: the size, the least statistic, and the greatest that is of interest."""

    sizes: np.ndarray
    least: np.ndarray
    limits: np.ndarray


def _children(
    nodes: Nodes, seen: Assessment, rows: np.ndarray, outlook: _Outlook, units: Units, leaders: Leaders
) -> Nodes:
    moves, k = np.arange(outlook.sizes.shape[1]), nodes.base.shape[1]
    moments, limits = seen.instruments.slots.movable[rows], outlook.limits[:, None]
    # A moment that no good set moves is given up in every child.
    useful = (_least(seen, rows, lambda gains: gains.with_each(moves[-1]), len(moves)) <= limits) & (
        moves >= units.lengths[moments][..., None]
    )
    useless = units.greatest(~useful.any(2), moments) | (moments >= k)
    # Deciding a collinear moment first gives the later children a bound.
    priority = np.nan_to_num(seen.priority[rows])
    priority = priority / (priority.max(1, keepdims=True) + 1e-300) + seen.instruments.collinear[rows]
    keys = units.numbers[moments], -units.greatest(priority, moments), useless
    order = np.lexsort(keys)[:, : max((~useless).sum(1).max(), 1)]
    moments, present = np.take_along_axis(moments, order, 1), ~np.take_along_axis(useless, order, 1)

    least = _least(seen, rows, lambda gains: gains.in_turn(order, present, moves[-1]), len(moves))
    least = np.maximum(least, outlook.least[:, None])
    turns, lengths, numbers = np.arange(order.shape[1]), units.lengths[moments], units.numbers[moments]
    leads = present & (np.diff(numbers, axis=1, prepend=-1) != 0)
    room = present.sum(1)[:, None] - turns
    viable = (least <= limits) & leads[..., None] & (moves >= lengths[..., None]) & (moves <= room[..., None])
    parent, turn = np.nonzero(viable.any(2))
    viable, least, length = viable[parent, turn], least[parent, turn], lengths[parent, turn]

    scores = np.full(viable.shape, np.inf)
    scores[viable] = leaders.score_of(least[viable], outlook.sizes[parent][viable])
    ranks = np.full((len(nodes.base), len(units.numbers)), -1)
    np.put_along_axis(ranks, moments, np.where(present, turns, -1), 1)
    after = ranks[parent, :k] - turn[:, None]
    fewest, most = _ends(viable)
    return Nodes(
        base=nodes.base[parent] ^ ((after >= 0) & (after < length[:, None])),
        movable=after >= length[:, None],
        fewest=fewest - length,
        most=most - length,
        bound=np.fmax(nodes.bound[parent], scores.min(1)),
        angles=nodes.angles[parent],
    )


def _least(seen: Assessment, rows: np.ndarray, cases: Cases, span: int) -> np.ndarray:
    """The highest of the floors that hold, and 0 where none does."""
    least = np.zeros(())
    for floor, holds in seen.floors:
        if len(rows) < len(holds):
            floor = jax.tree.map(lambda values: values[rows], floor)
        least = np.fmax(least, np.where(holds[rows, None, None], floor.least(cases)[..., :span], 0))
    return least


def _ends(viable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return viable.argmax(1), viable.shape[1] - 1 - viable[:, ::-1].argmax(1)


def _blurred(nodes: Nodes, seen: Assessment, viable: np.ndarray, room: np.ndarray) -> np.ndarray:
    """The nodes that gain more from narrower angles than from deciding a moment."""
    width, moves = nodes.movable.sum(1)[:, None], np.arange(1, viable.shape[1])
    log_sets = np.cumsum(np.log(np.maximum(width + 1 - moves, 1) / moves), axis=1)
    large = (viable[:, 1:] & (log_sets > _FEWEST_LOG_SETS)).any(1)
    shortfall = np.where(viable, room, 0).max(1)
    return large & seen.instruments.sound & (seen.blur > np.maximum(_LEAST_BLUR, _BLUR_SHARE * shortfall))
