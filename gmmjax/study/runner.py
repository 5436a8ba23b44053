"""Run a prepared study part by part, reusing the parts that a checkpoint holds."""

from collections.abc import Generator, Sequence
from contextlib import closing
from functools import partial
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np

from gmmjax.choices.compute import Compute
from gmmjax.engine.runtime.devices import run_tasks
from gmmjax.engine.runtime.platforms import running_on
from gmmjax.progress import tracked
from gmmjax.study.experiment import Columns
from gmmjax.study.kernel import Replicator, Span
from gmmjax.study.preparation import GridGroup
from gmmjax.study.storage.checkpoints import Checkpoint

#: A study is cut into about this many parts. Each is one checkpoint file, written when it ends.
_PARTS = 64
_FEWEST_PARTS = 4


class Replications(NamedTuple):
    """The results at a group of grid points."""

    numbers: tuple[int, ...]
    params: tuple[str, ...]
    moments: tuple[str, ...]
    #: Shape (replications, points, ...); with the user's own measures, their power sums (3, points).
    columns: Columns


class _Work(NamedTuple):
    prepared: GridGroup
    stored: dict[Span, Columns]
    #: The parts still to run, each with its tasks.
    missing: dict[Span, list[Span]]


def run_study(
    groups: Sequence[GridGroup],
    reps: int,
    compute: Compute,
    checkpoint: Checkpoint | None = None,
    progress: bool | None = None,
    label: str = "Simulating",
) -> list[Replications]:
    """Each group's results. With a checkpoint, stored parts are reused and new ones written as they end."""
    if checkpoint:
        checkpoint.claim(groups, reps)
    n_parts = max(_PARTS // len(groups), _FEWEST_PARTS)
    work = []
    for group in groups:
        stored = checkpoint.parts(group, reps, partial(_run_part, group, compute)) if checkpoint else {}
        missing = _missing_parts(list(stored), reps, n_parts, group.kernel.block)
        work.append(_Work(group, stored, {part: _tasks(part, group.kernel) for part in missing}))

    total = sum(len(tasks) for item in work for tasks in item.missing.values())
    samples = []
    # Closing stops the workers and the bar at once, even where a notebook keeps the traceback alive.
    with (
        running_on(compute.backend),
        closing(_results(work, compute)) as finished,
        closing(tracked(finished, total, label, progress)) as results,
    ):
        for group, parts, missing_parts in work:
            for part, tasks in missing_parts.items():
                parts[part] = _combined(list(islice(results, len(tasks))), group.kernel)
                if checkpoint:
                    checkpoint.write(group, part, parts[part])
            columns = _combined([parts.pop(part) for part in sorted(parts)], group.kernel)
            samples.append(Replications(group.numbers, group.names.params, group.names.moments, columns))
    return samples


def _run_part(group: GridGroup, compute: Compute, part: Span) -> Columns:
    work = _Work(group, {}, {part: _tasks(part, group.kernel)})
    with running_on(compute.backend):
        return _combined(list(_results([work], compute)), group.kernel)


def _missing_parts(stored: Sequence[Span], reps: int, n_parts: int, block: int) -> list[Span]:
    """The cuts do not depend on what is stored, so a resumed run sums in an unbroken one's order."""
    length = block * -(-reps // (block * n_parts))
    missing, start = [], 0
    for done in [*sorted(stored), Span(reps, reps)]:
        missing += _cut(Span(start, done.start), length)
        start = done.stop
    return missing


def _tasks(part: Span, kernel: Replicator) -> list[Span]:
    return _cut(part, kernel.block * kernel.most_blocks)


def _cut(span: Span, length: int) -> list[Span]:
    """Cut at the multiples of ``length``."""
    cuts = [span.start, *range((span.start // length + 1) * length, span.stop, length), span.stop]
    return [Span(start, stop) for start, stop in pairwise(cuts) if start < stop]


def _results(work: Sequence[_Work], compute: Compute) -> Generator[Columns, None, None]:
    for group, _, missing in work:
        tasks = [task for tasks in missing.values() for task in tasks]
        arrays = [Span(*map(np.int64, task)) for task in tasks]
        for task, columns in zip(tasks, run_tasks(group.kernel, group.inputs, arrays, compute), strict=True):
            yield group.kernel.rows_of(columns, task)


def _combined(pieces: list[Columns], kernel: Replicator) -> Columns:
    """Empties the pieces as it goes. A measure that an earlier release did not store is left out."""
    join: Any = np.concatenate if kernel.experiment.measures is None else sum
    names = [name for name in pieces[-1] if all(name in piece for piece in pieces)]
    return {name: join([piece.pop(name) for piece in pieces]) for name in names}
