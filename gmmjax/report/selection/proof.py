"""What a search has shown of its winner, and how a summary says so."""

from typing import NamedTuple

import numpy as np

from gmmjax.engine.subsets.space import Space
from gmmjax.errors import Message, Option, Spelled
from gmmjax.search.stages import Searched

#: A set this close to the bound, relative to its score, lies on it.
_ROUNDING = 1e-9


class Proof(NamedTuple):
    proven: bool
    #: No set scores below this.
    bound: float
    #: The searches that the stages ran, such as ``"pruned"``.
    search: str

    @classmethod
    def of(cls, found: Searched) -> "Proof":
        own, judged = found.finalists, found.judged
        search = ", then ".join(dict.fromkeys(stage.finalists.search for stage in found.stages))
        if found.earlier is not None and not cls.of(found.earlier).proven:
            return cls(False, -np.inf, search)
        # A failed pretest keeps every moment, whatever the search found.
        proven = own.proven or bool(judged.choice.facts.get("weak", False))
        if "passes" in judged.columns:  # a testing procedure reports J, which is not what it minimises
            return cls(proven, float(judged.choice.score) if proven else -np.inf, search)
        least = float(min(judged.order.min(), judged.choice.score))
        return cls(proven, least if own.proven else min(least, own.bound), search)

    def note(self, score: float) -> str:
        if self.proven:
            return ""
        found = "The selected set is the best that was found, but is not proven to be the best of all."
        if self.bound > -np.inf:
            gap = f" No set scores below {self.bound:.8g}, which is {score - self.bound:.3g} less. A larger "
            return Message(found, gap, Option("budget", of="Pruned"), " would narrow the gap.")
        return Message(
            found,
            " To check it, try other seeds, as in ",
            Spelled("search=Local(seed=1)", "--search local --search-seed 1"),
            ".",
        )


def proven_rows(found: Searched, rows: np.ndarray) -> np.ndarray:
    """Whether no set that the search passed over can rank above these finalists."""
    order = np.asarray(found.judged.order)[rows]
    earlier = found.earlier is None or Proof.of(found.earlier).proven
    return earlier & (order - _ROUNDING * np.abs(order) <= found.finalists.bound)


def size_note(space: Space, size: int, room: int | None) -> str:
    """A warning if the winner is as large as ``max_size``, or the ``room`` in the rows, lets it be."""
    if space.listed is not None or size > space.max_size or size == space.union.sum():
        return ""
    if size + space.lengths.min() <= space.max_size:
        return ""
    limit = Option("max_size", bare=True)
    if space.max_size == room:
        return Message(
            "The selected set is as large as the rows allow, so its first stage fits noise. Set ", limit, "."
        )
    return Message("The selected set is as large as ", limit, " allows. A larger set may score better.")


def count_of(n_sets: int) -> int | str:
    return n_sets if n_sets < 10**15 else f"about 2^{round(np.log2(float(n_sets)))}"
