"""A kernel is reused exactly while the user's function traces to the same thing."""

from dataclasses import dataclass

import jax
import numpy as np
import pytest

from gmmjax.engine.runtime import devices
from gmmjax.engine.runtime.kernel_cache import call_user
from gmmjax.engine.runtime.memo import Memo
from tests.user_code.scripts import edit, script


@dataclass(frozen=True)
class Slope:
    #: The package's own kernels are not traced whole before each use.
    __module__ = "gmmjax"
    function: object
    _user_functions = ("function",)

    def __call__(self, x, _):
        return jax.vmap(jax.grad(lambda x: call_user(self.function, x)))(x[None])[0]


def slope(namespace):
    return devices.run_once(Slope(namespace["f"]), np.float64(1.0))


@pytest.fixture
def compiled(monkeypatch):
    made, compile_ = [], devices._compile
    monkeypatch.setattr(devices, "_compile", lambda *given: made.append(given) or compile_(*given))
    return made


#: Each script's f has slope 2, and its edit makes that 3 without touching f.
EDITS = {
    "a global": ("C = 2.0\nf = lambda x: x * C", "C = 3.0"),
    "an array, in place": ("A = np.r_[np.zeros(5000), 2]\nf = lambda x: (x * A).sum()", "A[-1] = 3"),
    "a constructor": (
        "class H:\n  def __init__(self): self.c = 2.0\nf = lambda x: x * H().c",
        "H.__init__ = lambda self: setattr(self, 'c', 3.0)",
    ),
    "an operator": (
        "class H:\n  def __mul__(self, x): return 2 * x\nh = H()\nf = lambda x: h * x",
        "H.__mul__ = lambda self, x: 3 * x",
    ),
    "a NamedTuple's method": (
        "class P(typing.NamedTuple):\n  c: float\n  def of(self, x): return self.c * x\n"
        "f = lambda x: P(2.0).of(x)",
        "P.of = lambda self, x: 1.5 * self.c * x",
    ),
    "a module as an argument": (
        "m = types.ModuleType('m')\nm.c = 2.0\ng = lambda m, x: m.c * x\nf = functools.partial(g, m)",
        "m.c = 3.0",
    ),
    "a name made at run time": ("C1 = 2.0\nf = lambda x: x * globals()['C' + str(1)]", "C1 = 3.0"),
    "an unhashable object": (
        "@dataclasses.dataclass\nclass F:\n  c: float\n  def __call__(self, x): return self.c * x\n"
        "f = F(2.0)",
        "f.c = 3.0",
    ),
    "under the user's jit": ("C = 2.0\nf = jax.jit(lambda x: x * C)", "C = 3.0"),
    "the body of a loop": (
        "C = 2.0\nbody = lambda x, _: (x * C, None)\nf = lambda x: jax.lax.scan(body, x, length=1)[0]",
        "C = 3.0",
    ),
    "a branch": (
        "C = 2.0\nup = lambda x: x * C\nf = lambda x: jax.lax.cond(x > 0, up, jnp.negative, x)",
        "C = 3.0",
    ),
    "a branch that vmap inlines": (
        "C = 2.0\nup = lambda x: x * C\n"
        "f = lambda x: jax.vmap(lambda x: jax.lax.cond(x > 0, up, jnp.negative, x))(x[None])[0]",
        "C = 3.0",
    ),
    "a derivative rule": (
        "C = 2.0\nf = jax.custom_jvp(lambda x: x)\nf.defjvp(lambda x, t: (x[0], C * t[0]))",
        "C = 3.0",
    ),
}


@pytest.mark.parametrize("case", EDITS)
def test_an_edit_takes_effect_and_nothing_else_compiles(case, compiled):
    source, change = EDITS[case]
    namespace = script(source)
    assert slope(namespace) == 2
    compiled.clear()
    assert slope(namespace) == 2
    assert not compiled
    edit(namespace, change)
    assert slope(namespace) == 3


def test_an_undone_edit_takes_effect_in_a_new_kernel_too():
    namespace = script("C = 2.0\nf = jax.jit(lambda x: x * C)")
    for value in (2, 3, 2):
        namespace["C"] = float(value)
        assert slope(namespace) == value
    assert devices.run_once(Slope(namespace["f"]), np.float64(1.0), np.zeros(3)) == 2


def test_the_last_bit_of_a_constant_counts():
    namespace = script("C = 2.0\nf = lambda x: x * C")
    assert slope(namespace) == 2
    edit(namespace, "C = float(np.nextafter(2, 3))")
    assert slope(namespace) == np.nextafter(2, 3)


def test_another_function_with_the_same_trace_reuses_the_kernel(compiled):
    slope(script("f = lambda x: x * 2.5"))
    compiled.clear()
    assert slope(script("def f(y):\n  half = 1.25\n  return y * (2 * half)")) == 2.5
    assert not compiled


def test_a_kernel_of_the_users_own_class_is_traced_whole():
    namespace = script("C = 2.0\nclass Kernel:\n  def __call__(self, x, _): return C * x\nk = Kernel()")
    assert devices.run_once(namespace["k"], np.float64(1.0)) == 2
    edit(namespace, "C = 3.0")
    assert devices.run_once(namespace["k"], np.float64(1.0)) == 3


def test_a_memo_forgets_what_was_used_longest_ago():
    memo = Memo(most=2)
    values = [memo.get(key, lambda i=i: i) for i, key in enumerate("abacab")]
    assert values == [0, 1, 0, 3, 0, 5]
