"""What a search is: anything that hands the judge some finalists."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gmmjax.choices.compute import Compute
from gmmjax.criteria.base import Context, Criterion
from gmmjax.engine.records import SetFit
from gmmjax.engine.runtime.tuning import Tuning


class Finalists(NamedTuple):
    """The best sets that a search met. They may repeat; those of a listed space stand in the list's order."""

    fits: SetFit
    #: Whether they are every set of the space, so that a second stage need not search.
    whole: bool = False
    #: Whether the criterion's winner is known to be among them.
    proven: bool = True
    #: No set that the search passed over scores below this. Infinite if it scored them all.
    bound: float = np.inf
    #: The number of sets with each ``Status`` over the whole space, if the search counted them.
    failures: np.ndarray | None = None


class Job(NamedTuple):
    """What a search of one data set is asked for, and what it may use."""

    #: How many of the best sets are wanted.
    top: int
    compute: Compute
    progress: bool | None


@dataclass(frozen=True)
class Search:
    """Base of the searches. Both methods return the finalists of each criterion."""

    def _on_host(self, criteria: Sequence[Criterion], context: Context, job: Job) -> list[Finalists]:
        """On one data set, with NumPy arrays in and out."""
        raise NotImplementedError

    def _in_study(self, criteria: Sequence[Criterion], context: Context, tuning: Tuning) -> list[Finalists]:
        """As a traced function, which a study batches over its replications."""
        raise NotImplementedError
