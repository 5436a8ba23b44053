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
    #: The name of the search that found them.
    search: str = "exhaustive"
    #: Whether they are every set of the space, so that a second stage need not search.
    whole: bool = False
    #: Whether the criterion's winner is known to be among them.
    proven: bool = True
    #: No set that the search passed over scores below this. Infinite if it scored them all.
    bound: float = np.inf
    #: The number of sets with each ``Status`` over the whole space, if the search counted them.
    failures: np.ndarray | None = None
    #: Whether they stand in for an exhaustive search, which ``Job.by_size`` would run.
    abridged: bool = False


class Job(NamedTuple):
    """What a search of one data set is asked for, and what it may use."""

    #: How many of the best sets are wanted.
    top: int
    compute: Compute
    progress: bool | None
    #: Whether the best set of every size is wanted too, even if that takes longer.
    by_size: bool = False


@dataclass(frozen=True)
class Search:
    """Base of the searches. Both methods return the finalists of each criterion."""

    @property
    def label(self) -> str:
        """The name used in messages."""
        return f"the {type(self).__name__.lower()} search"

    def _on_host(self, criteria: Sequence[Criterion], context: Context, job: Job) -> list[Finalists]:
        """On one data set, with NumPy arrays in and out."""
        raise NotImplementedError

    def _in_study(self, criteria: Sequence[Criterion], context: Context, tuning: Tuning) -> list[Finalists]:
        """As a traced function, which a study batches over its replications."""
        raise NotImplementedError
