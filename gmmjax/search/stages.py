"""The stages of a selection, on one data set or inside a study."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from gmmjax.criteria.base import Context, Criterion
from gmmjax.engine.arrays import is_traced, namespace
from gmmjax.engine.records import Status
from gmmjax.search.base import Finalists
from gmmjax.search.judge import Judged

Find = Callable[[Sequence[Criterion], Context], list[Finalists]]
Judge = Callable[[Sequence[Criterion], Context, list[Finalists]], list["Searched"]]


class Searched(NamedTuple):
    """One criterion's finalists, and its verdict on them."""

    finalists: Finalists
    judged: Judged
    #: The first stage, if this is the second.
    earlier: "Searched | None" = None

    @property
    def stages(self) -> list["Searched"]:
        return [self] if self.earlier is None else [self.earlier, self]


def run_stages(criteria: Sequence[Criterion], context: Context, find: Find, judge: Judge) -> list[Searched]:
    """One search serves all the first stages. A second stage searches the subsets of its first's winner."""
    first = list(dict.fromkeys(criterion._after or criterion for criterion in criteria))
    finalists: dict[Criterion, Finalists] = {}
    found: dict[Criterion, Searched] = {}
    for group, screened in _by_screen(first, context):
        # In a study the survivors are traced, so every set is visited and the judge passes over the others.
        searched = screened if is_traced(screened.allowed) else screened.narrowed
        finalists.update(zip(group, find(group, searched), strict=True))
        found.update(zip(group, judge(group, screened, [finalists[one] for one in group]), strict=True))
    for earlier, own in finalists.items():
        if later := [criterion for criterion in dict.fromkeys(criteria) if criterion._after == earlier]:
            before = found[earlier]
            narrowed = replace(context, allowed=before.judged.choice.fit.included)
            survivors = [own] * len(later) if own.whole else find(later, narrowed)
            for criterion, result in zip(later, judge(later, narrowed, survivors), strict=True):
                found[criterion] = _after(before, result)
    return [found[criterion] for criterion in criteria]


def _by_screen(criteria: list[Criterion], context: Context) -> list[tuple[list[Criterion], Context]]:
    """The criteria that screen nothing go together, and each of the others alone on its survivors."""
    screens = {criterion: criterion._screened(context) for criterion in criteria}
    plain = [criterion for criterion, passed in screens.items() if passed is None]
    alone = [
        ([one], replace(context, allowed=passed)) for one, passed in screens.items() if passed is not None
    ]
    return [(plain, context), *alone] if plain else alone


def _after(before: Searched, second: Searched) -> Searched:
    """A second stage fails if the first did."""
    earlier, choice = before.judged.choice.fit.status, second.judged.choice
    status = namespace(earlier).where(earlier == Status.OK, choice.fit.status, earlier)
    judged = second.judged._replace(choice=choice._replace(fit=replace(choice.fit, status=status)))
    return Searched(second.finalists, judged, before)
