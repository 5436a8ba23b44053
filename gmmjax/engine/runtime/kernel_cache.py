"""Reuse what was made from a kernel's trace, for as long as the user's functions compute the same.

Tracing a whole kernel takes seconds, and tracing a user's function milliseconds. So the calls that a kernel
makes to the user's functions are noted when it is traced, and only those are traced again before each reuse.
"""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import jax

from gmmjax.engine.runtime.contents import Contents, Key, identity
from gmmjax.engine.runtime.memo import Memo, once_in_this_call
from gmmjax.engine.runtime.platforms import current_platform
from gmmjax.engine.runtime.settings import followed_settings
from gmmjax.engine.runtime.traces import Arguments, Trace, fresh_trace_of, shapes_of, trace_of

T = TypeVar("T")
#: A kernel's calls, each by the position of the function in ``Contents.functions``.
_Calls = dict[tuple[int, Key], Arguments]
_Tracer = Callable[[Any, Arguments], Trace]

_noting: ContextVar[tuple[Sequence[Hashable], _Calls] | None] = ContextVar("noting", default=None)


def call_user(function: Callable[..., T], *arguments: Any) -> T:
    """Call a function that is held in one of a dataclass's ``_user_functions``. Never call one directly."""
    result = function(*arguments)
    functions, calls = _noting.get() or ((), {})
    if identity(function) in functions:
        noted = Arguments(*arguments)
        calls[functions.index(identity(function)), noted.key] = noted
    return result


class UserCall(NamedTuple):
    function: Hashable
    arguments: Key
    trace: Trace


class KernelCache(Generic[T]):
    def __init__(self) -> None:
        self._calls: Memo[_Calls] = Memo()
        self._values: Memo[T] = Memo()

    def get(
        self,
        kernel: Callable[..., Any],
        arguments: Sequence[Any],
        make: Callable[[Any], T],
        jit: Callable[[Any], Any] = jax.jit,
        place: Hashable = None,
    ) -> tuple[T, list[UserCall]]:
        """``make(jit(kernel).trace(*arguments))``, and the kernel's calls to the user's functions.

        The traced kernel takes a list of leaves for each argument, so that it serves other models too.
        ``place`` stands for whatever else ``make`` and ``jit`` depend on.
        """
        leaves, structures = zip(*map(jax.tree.flatten, arguments), strict=True)
        contents = Contents(kernel, structures)
        shapes = tuple(map(jax.typeof, jax.tree.leaves(leaves)))
        setting = (shapes, followed_settings(), current_platform().name, place)
        known = (contents.key, setting)

        def jitted() -> Any:
            # A new function each time, because JAX would reuse its trace of one that it has seen.
            return jit(lambda *given: kernel(*map(jax.tree.unflatten, structures, given)))

        def current(calls: _Calls, tracer: _Tracer) -> tuple[Hashable, list[UserCall], bool]:
            again = _traced_again(calls, contents.functions, tracer) if contents.is_complete else None
            if again is not None:
                key = (known, tuple(calls), tuple(call.trace.key for call in again))
                return key, again, any(call.trace.was_stale for call in again)
            whole = trace_of(lambda *given: jitted()(*given), Arguments(*shapes_of(leaves)), False)
            return (whole.key, setting), [], whole.was_stale

        if (calls := self._calls.find(known) if contents.is_complete else {}) is not None:
            key, user_calls, _ = current(calls, fresh_trace_of)
            if self._values.find(key) is not None or not contents.is_complete:
                return self._values.get(key, lambda: make(jitted().trace(*leaves))), user_calls
        calls = {}
        token = _noting.set((contents.functions, calls))
        try:
            traced = jitted().trace(*leaves)
        finally:
            _noting.reset(token)
        self._calls.put(known, calls)
        key, user_calls, was_stale = current(calls, trace_of)
        return self._values.get(
            key, lambda: make(jitted().trace(*leaves) if was_stale else traced)
        ), user_calls


def _traced_again(calls: _Calls, functions: Sequence[Any], tracer: _Tracer) -> list[UserCall] | None:
    """``None`` if a function works only inside the kernel, or no longer takes these arguments."""
    found = []
    with suppress(Exception):
        for (position, key), arguments in calls.items():
            function = functions[position]
            trace = once_in_this_call((function, key, tracer), partial(tracer, function, arguments))
            if trace.tracers:
                return None
            found.append(UserCall(function, key, trace))
        return found
    return None
