"""From what a user may pass as a search to its object."""

from collections.abc import Callable
from typing import Any

from gmmjax.choices.validation import resolve
from gmmjax.search.auto import Auto
from gmmjax.search.base import Search
from gmmjax.search.exhaustive.search import Exhaustive
from gmmjax.search.local.search import Local
from gmmjax.search.pruned.search import Pruned

SEARCHES: dict[str, Callable[[], Search]] = {
    "auto": Auto,
    "exhaustive": Exhaustive,
    "pruned": Pruned,
    "local": Local,
}


def as_search(value: Any) -> Search:
    return resolve("search", value, Search, SEARCHES)
