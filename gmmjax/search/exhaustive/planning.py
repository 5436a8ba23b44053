"""Which engine searches a space, and how large a space each one takes."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import cast

import jax.numpy as jnp

from gmmjax.choices.compute import Compute
from gmmjax.criteria.base import Context, Criterion
from gmmjax.engine.arrays import cast_floats
from gmmjax.engine.linear.statistics import extra_work
from gmmjax.engine.linear.sweep import MOST_UNITS, SweepPlan
from gmmjax.engine.linear.tiled import TiledPlan
from gmmjax.engine.linear.weighted import LinearProblem
from gmmjax.engine.problem import Problem
from gmmjax.engine.runtime.platforms import on_cpu
from gmmjax.engine.runtime.tuning import Tuning, work_of
from gmmjax.engine.subsets.plan import Plan, Share, SizePlan
from gmmjax.engine.subsets.shortlist import Shortlist, Wanted, shortlist
from gmmjax.engine.subsets.space import Space
from gmmjax.errors import InputError, Message, Option, Spelled
from gmmjax.search.costs import (
    Cost,
    Load,
    Way,
    costs_of_fits,
    costs_of_sweep,
    fastest,
    fits_in_numpy,
    with_ranking,
)
from gmmjax.search.placement import placed

MOST_WEIGHTED_POWER = 26
_MOST_ITERATIVE_POWER = 20
#: A minute or two of forming each set's S.
_MOST_EXTRA_WORK = 10**12
#: How many more tiles a float32 screen passes on, in case rounding put the winner behind them.
_FLOAT32_MARGIN = 3


def plan_for(space: Space, problem: Problem, tuning: Tuning, spared: Space | None = None) -> Plan:
    """The engine that suits ``space``. It runs over ``spared``, if that stands in for the space."""
    laid_out, unrolls = spared or space, tuning.unrolls(space.n_sets)
    if SweepPlan.suits(space, problem):
        return SweepPlan.of(laid_out, problem, tuning, fuse=tuning.unrolls(space.n_sets, swept=True))
    refuse_too_many(space, problem)
    kind = TiledPlan if TiledPlan.suits(space, problem, tuning) else SizePlan
    return kind.of(laid_out, problem, replace(tuning, unroll=unrolls))


def screen_for(
    criteria: Sequence[Criterion], context: Context, plan: Plan, precision: str, wanted: Wanted, share: Share
) -> Shortlist:
    """The leading tiles of every criterion, from one pass over a share of the sets."""
    if precision == "float32":
        context = replace(context, problem=cast_floats(context.problem, jnp.float32))
        wanted = wanted._replace(top=wanted.top + _FLOAT32_MARGIN)
    rules = [criterion._bind(context) for criterion in criteria]
    wants = [wanted._replace(by_size=wanted.by_size or rule.eligible is not None) for rule in rules]
    return shortlist(plan, context.problem, [rule.scorer for rule in rules], wants, share, context.allowed)


def placed_for(space: Space, problem: Problem, compute: Compute) -> AbstractContextManager[None]:
    """The backend for one pass over the space."""
    return placed(compute, problem, space.n_sets, space.width, SweepPlan.suits(space, problem))


def can_enumerate(space: Space, problem: Problem) -> bool:
    """Whether an exhaustive search takes this space."""
    power = _MOST_ITERATIVE_POWER if problem.iterative else MOST_WEIGHTED_POWER
    few = space.n_sets <= 2**power and space.n_sets * extra_work(problem) <= _MOST_EXTRA_WORK
    return few or SweepPlan.suits(space, problem)


def way_for(space: Space, problem: Problem, compute: Compute) -> tuple[Way, Cost]:
    """The fastest way through the space on a first call."""
    costs = with_ranking(costs_of_fits(problem, Load.of_space(space), may_unroll=True))
    if SweepPlan.suits(space, problem):
        costs |= costs_of_sweep(cast(LinearProblem, problem), len(space.units), space.n_sets)
    if compute.precision == "float32" or compute.devices:
        # Only a kernel can do as these ask.
        costs.pop("numpy", None)
    if on_cpu():
        return fastest(costs, space.n_sets, compute.unroll)
    # Nothing has been timed on a GPU, so the tuning's rules of thumb decide.
    tuning, swept = Tuning.of(compute), SweepPlan.suits(space, problem)
    if tuning.wants_fast_compile(work_of(space.n_sets, space.width, problem.iterative, swept)):
        return "unoptimised", costs["optimised"]
    return "unrolled" if tuning.unrolls(space.n_sets, swept) else "optimised", costs["optimised"]


def goes_in_steps(space: Space, problem: Problem, compute: Compute) -> bool:
    """Whether NumPy ends sooner than a screen; or fits are so slow that to rank them there costs nothing."""
    is_slow = problem.iterative or not fits_in_numpy(problem)
    if is_slow and on_cpu() and compute.precision == "float64":
        return True
    return way_for(space, problem, compute)[0] == "numpy"


def refuse_too_many(space: Space, problem: Problem) -> None:
    if not SweepPlan.suits(space, problem):
        refuse_above(MOST_UNITS, space, "of an exhaustive search")
        refuse_slow(space, problem)


def refuse_slow(space: Space, problem: Problem) -> None:
    """The limits of the engines that take one set at a time."""
    if problem.iterative:
        refuse_above(_MOST_ITERATIVE_POWER, space, "when each set needs an optimiser")
    hint = Message(
        "With ",
        Option("cov", "homoskedastic"),
        f", all subsets of up to {MOST_UNITS} instruments or blocks can be searched.",
    )
    refuse_above(MOST_WEIGHTED_POWER, space, "when each set is solved on its own", hint)


def refuse_above(power: int, space: Space, when: str, hint: str = "") -> None:
    if space.n_sets > 2**power:
        count = f"{space.n_sets:,}" if space.n_sets < 10**24 else f"about 2^{space.n_sets.bit_length() - 1}"
        raise InputError(
            f"There are {count} candidate sets, and the limit {when} is 2^{power} = {2**power:,}. Narrow the "
            "search with ",
            Option("keep", of="Subsets"),
            ", ",
            Spelled("Subsets(blocks=...)", "--block"),
            ", ",
            Option("max_size", of="Subsets"),
            ", ",
            Spelled("Nested()", "--nested"),
            " or ",
            Spelled("a list of sets", "--set"),
            ". With ",
            Option("search", "auto"),
            ", a selection has no such limit.",
            hint and " " + hint,
        )
