"""How every benchmark times its work and reports it."""

import statistics
import time

import jax

from gmmjax.engine.runtime import devices


def timed(function, repeats=1):
    """The function's result, and the least wall time that it took."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        value = function()
        seconds.append(time.perf_counter() - began)
    return value, min(seconds)


def forget_kernels():
    """The next call then compiles as the first in a process would."""
    devices._executables = type(devices._executables)()
    jax.clear_caches()


def warm(function, repeats):
    """The result, the least time once compiled, and how much longer the first call took."""
    _, first = timed(function)
    value, seconds = timed(function, repeats)
    return value, seconds, max(first - seconds, 0.0)


def in_turns(functions, rounds, stretch=1.0):
    """Each function's median time. They take turns of ``stretch`` seconds, so all meet the same noise."""

    def turn(function):
        began, calls = time.perf_counter(), 0
        while not calls or time.perf_counter() - began < stretch:
            function()
            calls += 1
        return (time.perf_counter() - began) / calls

    times = [[turn(function) for function in functions] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def result(case, baseline, theirs, ours, unit, compiling, check, units=0):
    """One row of the report, from seconds per unit. With a call's ``units``, it rates a first call too."""
    return {
        "case": case,
        "baseline": baseline,
        "baseline_seconds_per_unit": theirs,
        "seconds_per_unit": ours,
        "unit": unit,
        "ratio": theirs / ours,
        **({"first_call_ratio": theirs / (ours + compiling / units)} if units else {}),
        "compile_seconds": compiling,
        "check": check,
    }
