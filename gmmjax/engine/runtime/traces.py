"""What a function computes now: the operations and constants that JAX records when it traces it.

The source cannot tell that, since a function may read classes, modules, files and variables without limit.
"""

import os
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from gmmjax.engine.runtime.contents import Contents, Key
from gmmjax.engine.runtime.memo import once_in_this_call

#: These options are not read. A rule is a Python function, and counts by what it adds to a transformed trace.
_LABELS_AND_RULES = {"name", "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule"}
_JAX = os.path.join(os.path.dirname(jax.__file__), "_src")
#: Code in these places reads nothing of the user's but its arguments.
_FIXED_RULES = tuple(os.path.join(_JAX, name) for name in ("numpy", "scipy", "nn", "third_party"))
#: Part of the key of JAX's own caches, so that under a new value it traces everything anew.
_generation = jax.make_user_context()

_Flat = Callable[..., list[jax.Array]]


class Arguments:
    """The arguments of a call, with shapes in place of the traced arrays."""

    def __init__(self, *values: Any) -> None:
        leaves, self._structure = jax.tree.flatten(values)
        self._leaves = [shapes_of(leaf) if isinstance(leaf, jax.core.Tracer) else leaf for leaf in leaves]
        self._orders = [tuple(value) if type(value) is dict else None for value in values]
        self.shapes = list(filter(_is_shape, self._leaves))
        #: How many of the shapes belong to the first argument.
        self.n_first = sum(map(_is_shape, self._leaves[: len(jax.tree.leaves(values[:1]))]))

    @cached_property
    def key(self) -> Key:
        leaves = [repr(leaf) if _is_shape(leaf) else leaf for leaf in self._leaves]
        return Contents(self._structure, self._orders, leaves).key

    def filled(self, arrays: Iterable[jax.Array]) -> list[Any]:
        remaining = iter(arrays)
        leaves = [next(remaining) if _is_shape(leaf) else leaf for leaf in self._leaves]
        values = jax.tree.unflatten(self._structure, leaves)
        # JAX sorts the keys of a dict.
        return [
            value if order is None else {name: value[name] for name in order}
            for value, order in zip(values, self._orders, strict=True)
        ]


class Trace(Contents):
    """The contents of traced programs, those that they call included.

    ``tracers`` are what the function took from an enclosing trace and not from its arguments.
    """

    has_derivative_rule = has_batching_rule = has_callback = was_stale = False

    def _parts(self, value: Any) -> Iterable[Any]:
        if not hasattr(type(value), "eqns"):
            return super()._parts(value)
        program = getattr(value, "jaxpr", value)
        numbers: dict[Any, int] = {}

        def named(variables: Sequence[Any]) -> list[Any]:
            return [
                (repr(v.aval), v.val) if isinstance(v, Literal) else numbers.setdefault(v, len(numbers))
                for v in variables
            ]

        inputs = [*program.constvars, *program.invars]
        parts = [named(inputs), tuple(repr(v.aval) for v in inputs), list(getattr(value, "consts", ()))]
        for step in program.eqns:
            self._note(step.params)
            options = [item for item in sorted(step.params.items()) if item[0] not in _LABELS_AND_RULES]
            parts += [step.primitive.name, *named(step.invars), "to", *named(step.outvars), *options]
        return [*parts, named(program.outvars)]

    def _note(self, options: dict[str, Any]) -> None:
        if "jvp_jaxpr_fun" in options:
            self.has_derivative_rule |= not _file_of(options["jvp_jaxpr_fun"]).startswith(_FIXED_RULES)
        self.has_batching_rule |= "rule" in options
        self.has_callback |= "callback" in options


def fresh_trace_of(function: Callable[..., Any], arguments: Arguments, transformed: bool = True) -> Trace:
    """``transformed`` says that a kernel may batch the function, and differentiate it in its first argument.

    JAX keeps its own trace of a function under ``jit``, ``scan`` and the like, and does not notice when a
    variable that the function reads has changed. So this trace is made without JAX's caches.
    """
    with _generation(once_in_this_call(_generation, object)):
        return _trace(function, arguments, transformed)


def trace_of(function: Callable[..., Any], arguments: Arguments, transformed: bool = True) -> Trace:
    """A fresh trace, for a function that is to be compiled. JAX's caches are cleared if they give another."""
    trace = fresh_trace_of(function, arguments, transformed)
    if _trace(function, arguments, transformed).key.digest != trace.key.digest:
        jax.clear_caches()
        trace.was_stale = True
    return trace


def shapes_of(tree: Any) -> Any:
    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)

    return jax.tree.map(shape, tree)


def _trace(function: Callable[..., Any], arguments: Arguments, transformed: bool) -> Trace:
    results = []

    def flat(*inputs: jax.Array) -> list[jax.Array]:
        results.append(Contents(function(*arguments.filled(inputs))))
        return results[-1].tracers

    trace = Trace(jax.make_jaxpr(flat)(*arguments.shapes))
    trace.words += results[0].words
    trace.numbers += results[0].numbers
    trace.objects += results[0].objects

    def added(other: _Flat) -> bool:
        try:
            program = jax.make_jaxpr(other)(*arguments.shapes)
        except Exception:  # A kernel that needs this transformation fails likewise, and says why.
            return False
        trace.add(program)
        return True

    shapes = arguments.shapes[: arguments.n_first]
    varied = [i for i, shape in enumerate(shapes) if jnp.issubdtype(shape.dtype, jnp.floating)]
    if transformed and varied and trace.has_derivative_rule:
        first = _derivative(flat, varied)
        # The second derivative holds the first, and also the rules of what the first one's rules call.
        if not added(_derivative(first, varied)):
            added(first)
    if transformed and trace.has_batching_rule:
        added(lambda *inputs: jax.vmap(flat, axis_size=2)(*(jnp.stack([x, x]) for x in inputs)))
    return trace


def _derivative(flat: _Flat, varied: list[int]) -> _Flat:
    def with_tangents(*inputs: jax.Array) -> list[jax.Array]:
        def of_varied(*values: jax.Array) -> list[jax.Array]:
            return flat(*(dict(enumerate(inputs)) | dict(zip(varied, values, strict=True))).values())

        point = [inputs[i] for i in varied]
        return Contents(jax.jvp(of_varied, point, point)).tracers

    return with_tangents


def _is_shape(leaf: Any) -> bool:
    return isinstance(leaf, jax.ShapeDtypeStruct)


def _file_of(rule: Any) -> str:
    """Where a rule was defined; "" if JAX does not say."""
    return getattr(getattr(rule, "debug_info", None), "func_filename", None) or ""
