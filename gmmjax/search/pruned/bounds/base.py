"""What the tree asks of a criterion's bound."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from gmmjax.engine.linear.statistics import LinearStatistics
from gmmjax.search.pruned.bounds.gains import Gains
from gmmjax.search.pruned.bounds.projection import Projection, Slots, bordered
from gmmjax.search.pruned.nodes import Nodes

#: One of the methods of ``Gains``: which sets of each node are meant.
Cases = Callable[[Gains], np.ndarray]


class CrossProducts:
    """A linear problem's statistics on the host. ``first`` is the inverse of the first step's weight."""

    def __init__(self, problem: LinearStatistics) -> None:
        self.zz, self.zw, self.ww = (np.asarray(part) for part in (problem.zz, problem.zw, problem.ww))
        self.first, self.nobs = np.asarray(problem.first_covariance()), float(problem.nobs)
        self.n_retained, self.s_scale = problem.n_retained, float(problem.s_scale)
        self._zz, self._first = bordered(self.zz), None if problem.first is None else bordered(self.first)

    def on_instruments(self, nodes: Nodes, adds: bool) -> Projection:
        slots = Slots.of(nodes, self.n_retained, adds)
        return Projection(slots, self._zz.take(slots.places), self.zw, 1.0)

    def first_step(self, instruments: Projection) -> Projection:
        """The same nodes under the first step's weight."""
        if self._first is None:
            return instruments
        return Projection(instruments.slots, self._first.take(instruments.slots.places), self.zw, 1.0)


class Floor(Protocol):
    """A tuple of arrays, or of such tuples, with a row for each node."""

    def least(self, cases: Cases) -> np.ndarray:
        """No set's statistic is below this, shape (N, cases, moves)."""


class Assessment(NamedTuple):
    """A batch of nodes as one bound sees them."""

    #: Each holds on its own, for the nodes (N,) that its mask marks.
    floors: list[tuple[Floor, np.ndarray]]
    #: The instruments' own cross-products, which show what is collinear.
    instruments: Projection
    #: Which movable moments (N, w) to decide first: those with the largest values.
    priority: np.ndarray
    #: The nodes' ranges of angles (N, 2), narrowed, and how much of the statistic their width costs (N,).
    angles: np.ndarray | None = None
    blur: np.ndarray | None = None


class Bound(Protocol):
    """Lower bounds on the one statistic of a fit that a criterion's score rises with."""

    #: Whether the tree adds moments, or drops them.
    adds: bool
    #: How many matrices are factored for each node.
    n_factors: int

    def assess(self, nodes: Nodes) -> Assessment: ...


def whitening(forms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows R with ``R form R' = I`` for forms (N, p, p), and the determinants; huge rows if singular."""
    values, vectors = (forms[:, 0], np.ones_like(forms)) if forms.shape[1] == 1 else np.linalg.eigh(forms)
    values = np.maximum(values, 1e-30)
    return vectors.mT / np.sqrt(values)[..., None], values.prod(1)


def on_regressors(rows: np.ndarray, n_columns: int) -> np.ndarray:
    """Weights on the first regressors (N, C, p), as weights on all the columns of W."""
    weights = np.zeros((*rows.shape[:2], n_columns))
    weights[..., : rows.shape[2]] = rows
    return weights


def quadratic(weights: np.ndarray, forms: np.ndarray) -> np.ndarray:
    """``v' form v`` for each row v of ``weights`` (N, C, r)."""
    return ((weights @ forms) * weights).sum(2)
