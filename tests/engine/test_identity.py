"""A description must change with whatever changes a result, or a stale compilation would be reused."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gmmjax.engine.runtime.content_hash import describe, facts
from gmmjax.engine.runtime.memo import Memo

PREAMBLE = "import dataclasses, enum, fractions, functools, types, jax, jax.numpy as jnp, numpy as np\n"


def made(source, module="user_script"):
    namespace = {"__name__": module}
    exec(PREAMBLE + source, namespace)
    return namespace["f"]


@pytest.mark.parametrize(
    "source",
    [
        "f = lambda x: x * ?",
        "C = ?\nf = lambda x: x * C",
        "f = (lambda c: lambda x: x * c)(?)",
        "def f(x, c=?): return x * c",
        "def f(x, *, c=?): return x * c",
        "A = np.r_[np.zeros(5000), ?, np.zeros(5000)]\nf = lambda x: x * A",
        "C = ?\ndef g(x): return g(x - 1) if x else C\nf = lambda x: [g(i) for i in x]",
        "f = functools.partial(jnp.clip, min=?)",
        "f = jax.jit(lambda x: x * ?)",
        "f = jax.vmap(jax.grad(lambda x: x * ?))",
        "g = jax.custom_jvp(lambda x: x * ?)\nf = lambda x: g(x)",
        "def twice(g):\n  return functools.wraps(g)(lambda x: g(x) * ?)\nf = twice(np.sum)",
        "S = {'a': [types.SimpleNamespace(c=?)]}\nf = lambda x: S['a'][0].c",
        "config = types.ModuleType('own_config')\nconfig.c = ?\nf = lambda x: x * config.c",
        "class S: c = ?\nf = lambda x: x * S.c",
        "class B:\n  def g(self): return ?\nclass S(B):\n  def __call__(self): return self.g()\nf = S()",
        "class S:\n  @property\n  def c(self): return ?\n  def g(self): return self.c\nf = S().g",
        "class S:\n  @staticmethod\n  def g(): return ?\nf = lambda: S.g()",
        "E = enum.Enum('E', {'A': ?})\nf = E.A",
        "f = fractions.Fraction(?, 7)",
        "f = jax.random.key(?)",
        "import scipy.stats\nf = scipy.stats.norm(scale=?)",
    ],
)
def test_a_description_follows_a_number_wherever_it_stands(source):
    two, again, three = (describe(made(source.replace("?", c))) for c in "223")
    assert two == again != three


def test_two_functions_of_a_library_with_one_name_are_told_apart():
    sources = ["f = lambda x: x", "f = lambda x: -x", "f = lambda x, c=1: x", "f = lambda x, c=2: x"]
    assert len({describe(made(source, "gmmjax.papers.some")) for source in sources}) == 4


def test_comments_docstrings_and_the_names_of_locals_do_not_count():
    plain = made("def f(x):\n  y = x * 2.5\n  return y")
    edited = made("\n\ndef f(x):\n  'Scale.'\n  # why\n  scaled = (\n  x * 2.5)\n\n  return scaled")
    assert describe(plain) == describe(edited)


def test_a_frame_is_described_by_its_names_and_values():
    frames = [pd.DataFrame({"a": [1.0]}), pd.DataFrame({"b": [1.0]}), pd.DataFrame({"a": [2.0]})]
    assert len(set(map(describe, frames))) == 3


@given(st.integers(0, 2**32), st.sampled_from([3, 400]))
def test_rounding_hides_the_last_bit_and_no_more(seed, size):
    values = np.random.default_rng(seed).normal(size=size)
    near, changed = np.nextafter(values, np.inf), np.r_[values[0] + 1e-6, values[1:]]
    assert list(facts(values, "", 9)) == list(facts(near, "", 9)) != list(facts(changed, "", 9))
    assert describe(values) != describe(near)


def test_a_memo_forgets_what_was_used_longest_ago():
    memo = Memo(most=2)
    values = [memo.get(key, lambda i=i: i) for i, key in enumerate("abacab")]
    assert values == [0, 1, 0, 3, 0, 5]
