"""The way of searching."""

from dataclasses import dataclass
from typing import Annotated, Any

from gmmjax.cli.options.flags import configured, panel

_flag = panel("Search")


@dataclass(frozen=True)
class Searching:
    search: Annotated[str, _flag("auto, exhaustive, pruned or local.", "NAME")] = "auto"
    budget: Annotated[
        float | None, _flag("auto, pruned: the work on a proof; 1 is about a minute's.", "X")
    ] = None
    chains: Annotated[int | None, _flag("local: how many chains.", "N")] = None
    moves: Annotated[int | None, _flag("local: the moves of each chain.", "N")] = None
    search_seed: Annotated[int | None, _flag("local: the seed of the chains.", "N")] = None

    def choice(self) -> Any:
        from gmmjax.search.lookup import as_search

        flags = {"budget": self.budget, "chains": self.chains, "moves": self.moves}
        return configured([as_search(self.search)], **flags, search_seed=("seed", self.search_seed))[0]
