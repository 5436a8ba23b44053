"""A search as the user asked for it, resolved against a model's names."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from gmmjax.choices.method import Method
from gmmjax.choices.sets import Listed, Nested, Sets, Specifications, Subsets, as_sets
from gmmjax.criteria.base import Criterion
from gmmjax.engine.arrays import is_traced
from gmmjax.engine.subsets.space import Positions, Space
from gmmjax.errors import InputError, Option, Spelled, counted, quoted, unknown_name
from gmmjax.models.base import Model, Names
from gmmjax.search.base import Search
from gmmjax.search.exhaustive.planning import MOST_WEIGHTED_POWER
from gmmjax.search.exhaustive.search import Exhaustive

#: The most moments or blocks to choose among, unless their sets are few enough to enumerate.
MOST_CANDIDATES = 1000


@dataclass(frozen=True)
class Request:
    """One selection to be made."""

    criterion: Criterion
    method: Method
    space: Space
    search: Search

    @classmethod
    def of(
        cls, criterion: Criterion, sets: Any, method: Method, model: Model, search: Search | None = None
    ) -> "Request":
        """Without a ``search``, every set is scored."""
        names = model._names
        space = space_for(criterion._sets(as_sets(sets), names), model)
        if criterion._question in ("focus", "sensitivity"):
            _require_room_for_all(criterion, space, room_in(model))
        method = model._meaning(method)
        return cls(
            criterion._for(names, model._covariance(method.cov).sample_sizes),
            criterion._method(method, names),
            space,
            search or Exhaustive(),
        )


def by_pass(requests: Iterable[Request]) -> list[list[Request]]:
    """Requests that differ in their criterion alone share one pass over the sets."""
    groups: dict[tuple[Method, Space, Search], list[Request]] = {}
    for request in dict.fromkeys(requests):
        groups.setdefault((request.method, request.space, request.search), []).append(request)
    return list(groups.values())


def room_in(model: Model) -> int | None:
    """The most moments that a set may hold: any more would fit the regressors exactly."""
    if is_traced(model.nobs):
        return None
    return int(model.nobs) - len(model._names.controls) - model._n_absorbed - 1


def space_for(sets: Sets, model: Model) -> Space:
    """The model's own list of candidates if it has one, and otherwise ``space_of``."""
    if listed := model._listed(sets):
        return Space(len(model._names.moments), listed=listed)
    if isinstance(sets, Specifications):
        raise InputError("Specifications is for a DynamicPanel. Use Subsets or Nested with other models.")
    return space_of(sets, model._names, room_in(model))


def space_of(sets: Sets, names: Names, room: int | None = None) -> Space:
    """The positions of the candidate sets that have ``room``. Raises if none of them could be identified."""
    k, p = len(names.moments), len(names.params)
    room = k if room is None else room
    if isinstance(sets, Subsets):
        keep = names.positions(sets.keep)
        most = min(sets.max_size or k, k)
        if most < len(keep):
            raise InputError(
                Option("max_size", most), f" is below the {counted(len(keep), 'moment')} in keep. Raise it."
            )
        _require_room(len(keep), room)
        space = Space(k, keep, _units(sets.blocks, keep, names), p, min(most, room))
        _refuse_too_many(space)
    elif isinstance(sets, Nested):
        keep = names.positions(sets.keep)
        _require_room(len(keep), room)
        growing = accumulate(((i,) for i in range(k - names.n_spare) if i not in keep), initial=keep)
        space = Space(
            k, listed=tuple(tuple(sorted(members)) for members in growing if p <= len(members) <= room)
        )
    else:
        assert isinstance(sets, Listed)
        if not all(sets.members):
            raise InputError("One of the listed sets is empty. Name at least one moment in each.")
        space = Space(k, listed=tuple(dict.fromkeys(names.positions(members) for members in sets.members)))
        _require_room(space.width, room)
    if not space.counts or space.width < p:
        raise InputError(
            f"Every candidate set is under-identified: the model has {counted(p, 'parameter')}, and no set "
            f"has that many moments (the model has {k}). Add moments, or allow larger sets."
        )
    return space


def _require_room(size: int, room: int) -> None:
    if size > room:
        raise InputError(
            f"Too few rows for a set of {counted(size, 'moment')}: beside the controls they leave room for "
            f"{room:,}. Name fewer moments."
        )


def _require_room_for_all(criterion: Criterion, space: Space, room: int | None) -> None:
    if room is not None and (count := int(space.union.sum())) > room:
        raise InputError(
            f"{criterion.label} measures bias with all {count:,} candidates at once, and beside the controls "
            f"the rows leave room for {room:,}. Leave some out, or use 'rmsc'."
        )


def _refuse_too_many(space: Space) -> None:
    if len(space.units) <= MOST_CANDIDATES:
        return
    # Sets of three of them are too many already, and counting them all would be slow.
    if space.max_size - len(space.keep) >= 3 * space.lengths.max() or space.n_sets > 2**MOST_WEIGHTED_POWER:
        raise InputError(
            f"There are {len(space.units):,} candidates to choose among, and the limit is "
            f"{MOST_CANDIDATES:,}. Leave some out, or group them with ",
            Spelled("Subsets(blocks=...)", "--block or --by-term"),
            ".",
        )


def _units(blocks: Any, keep: Positions, names: Names) -> tuple[Positions, ...]:
    if isinstance(blocks, str):
        grouped = [positions for kind, _, positions in names.groups if kind == blocks]
        if not grouped and blocks != "term":
            raise unknown_name("kind of blocks", blocks, {"term", *(kind for kind, _, _ in names.groups)})
    else:
        grouped = [names.positions(block) for block in blocks or ()]
    members = [i for block in grouped for i in block]
    if repeated := sorted({i for i in members if members.count(i) > 1}):
        listed = quoted(names.moments[i] for i in repeated)
        raise InputError(f"Blocks overlap in {listed}. Put each moment in one block at most.")
    alone = [(i,) for i in range(len(names.moments) - names.n_spare) if i not in members]
    units = (tuple(i for i in block if i not in keep) for block in [*grouped, *alone])
    return tuple(sorted(filter(None, units)))
