"""Which engine searches a space, and how large a space each one takes."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

import jax.numpy as jnp

from gmmjax.choices.compute import Compute
from gmmjax.criteria.base import Context, Criterion
from gmmjax.engine.arrays import cast_floats
from gmmjax.engine.linear.statistics import extra_work
from gmmjax.engine.linear.sweep import MOST_UNITS, SweepPlan
from gmmjax.engine.linear.tiled import TiledPlan
from gmmjax.engine.problem import Problem
from gmmjax.engine.runtime.tuning import Tuning, work_of
from gmmjax.engine.subsets.plan import Plan, Share, SizePlan
from gmmjax.engine.subsets.shortlist import Shortlist, Wanted, shortlist
from gmmjax.engine.subsets.space import Space
from gmmjax.errors import InputError, Message, Option, Spelled
from gmmjax.search.placement import placed

MOST_WEIGHTED_POWER = 26
_MOST_ITERATIVE_POWER = 20
#: A minute or two of forming each set's S, and the time that one of its multiplications takes.
_MOST_EXTRA_WORK = 10**12
_SECONDS_PER_PRODUCT = 5e-11
#: How many more tiles a float32 screen passes on, in case rounding put the winner behind them.
_FLOAT32_SPARES = 3


def plan_for(space: Space, problem: Problem, tuning: Tuning) -> Plan:
    if SweepPlan.suits(space, problem):
        return SweepPlan.of(space, problem, tuning, fuse=tuning.unrolls(space.n_sets, swept=True))
    refuse_above(MOST_UNITS, space, "of an exhaustive search")
    refuse_slow(space, problem)
    return (TiledPlan if TiledPlan.suits(space, problem, tuning) else SizePlan).of(space, problem, tuning)


def screen_for(
    criteria: Sequence[Criterion], context: Context, plan: Plan, precision: str, wanted: Wanted, share: Share
) -> Shortlist:
    """The leading tiles of every criterion, from one pass over a share of the sets."""
    if precision == "float32":
        context = replace(context, problem=cast_floats(context.problem, jnp.float32))
        wanted = wanted._replace(top=wanted.top + _FLOAT32_SPARES)
    rules = [criterion._bind(context) for criterion in criteria]
    wants = [wanted._replace(by_size=wanted.by_size or rule.eligible is not None) for rule in rules]
    return shortlist(plan, context.problem, [rule.scorer for rule in rules], wants, share, context.allowed)


def wants_fast_compile(space: Space, problem: Problem, tuning: Tuning) -> bool:
    """Whether one pass over the space is best compiled without optimisation."""
    return tuning.wants_fast_compile(
        work_of(space.n_sets, space.width, problem.iterative, SweepPlan.suits(space, problem))
    )


def placed_for(space: Space, problem: Problem, compute: Compute) -> AbstractContextManager[None]:
    """The backend for one pass over the space."""
    return placed(compute, problem, space.n_sets, space.width, SweepPlan.suits(space, problem))


def can_enumerate(space: Space, problem: Problem) -> bool:
    """Whether an exhaustive search takes this space."""
    power = _MOST_ITERATIVE_POWER if problem.iterative else MOST_WEIGHTED_POWER
    few = space.n_sets <= 2**power and space.n_sets * extra_work(problem) <= _MOST_EXTRA_WORK
    return few or SweepPlan.suits(space, problem)


def seconds_compiled(space: Space, problem: Problem) -> float:
    """Roughly how long a first exhaustive search of a linear model takes, compiling included.

    These figures and NumPy's were measured on two cores. They only choose among ways to the same answer.
    """
    if SweepPlan.suits(space, problem):
        return 1.5 + 8e-9 * space.n_sets
    one_by_one = 2.5 + 2e-6 * work_of(space.n_sets, space.width)
    if extra := extra_work(problem):
        return one_by_one + _SECONDS_PER_PRODUCT * extra * space.n_sets
    return min(one_by_one, 12 + 2.5e-7 * space.n_sets)


def seconds_in_numpy(space: Space, problem: Problem) -> float:
    factors = 1 if problem.method.is_k_class else 2.5
    squares = sum(count * (size + problem.n_retained) ** 2 for size, count in space.counts.items())
    return (
        factors * (1e-6 * space.n_sets + 3e-8 * squares)
        + _SECONDS_PER_PRODUCT * extra_work(problem) * space.n_sets
    )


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
