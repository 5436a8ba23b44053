"""Whether a pass over many sets is worth compiling for a GPU."""

from contextlib import AbstractContextManager, nullcontext

from gmmjax.choices.compute import Compute
from gmmjax.engine.linear.statistics import extra_work
from gmmjax.engine.problem import Problem
from gmmjax.engine.runtime.devices import cpu_workers
from gmmjax.engine.runtime.platforms import running_on
from gmmjax.engine.runtime.tuning import work_of

#: The seconds that one core takes for a unit of ``work_of``, for one further multiplication, and for each
#: byte that an optimiser's set needs. They only choose among ways to the same answer.
_PER_FIT, _PER_PRODUCT, _PER_ITERATED_BYTE = 1e-7, 1e-10, 2.5e-8
#: About how many seconds it takes to trace a search and compile it for a GPU: ``python -m benchmarks gpu``.
_COMPILING = 15


def placed(
    compute: Compute, problem: Problem, n_sets: int, width: int, swept: bool = False
) -> AbstractContextManager[None]:
    """Run on the GPUs if the user asks for them, or if the CPU would outlast their compiler."""
    if problem.iterative:
        each = _PER_ITERATED_BYTE * problem.bytes_per_set(width)
    else:
        each = _PER_FIT * work_of(1, width, swept=swept) + _PER_PRODUCT * extra_work(problem)
    if compute.backend or compute.devices or n_sets * each / cpu_workers(compute) > _COMPILING:
        return running_on(compute.backend)
    return nullcontext()
