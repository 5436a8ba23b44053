"""The reading of a compiled program, on which CI's verdict rests."""

import jax
import jax.numpy as jnp
from jax import lax

from benchmarks.gpu.compiler import Report
from benchmarks.gpu.listing import Listing

PROGRAM = """
%step (p: f64[8]) -> f64[8] {
  %p = f64[8]{0} parameter(0)
  %a = f64[8]{0} fusion(%p), kind=kLoop, calls=%counting
  ROOT %b = f64[8]{0} conditional(%a, %a, %a), branch_computations={%test, %test}
}

%test (p: f64[8]) -> pred[] {
  ROOT %c = pred[] fusion(%p), kind=kLoop, calls=%counting
}

%counting (p: s32[31], q: s32[62000,1], r: s32[62000]) -> s32[31] {
  %p = s32[31]{0} parameter(0)
  %r = s32[62000]{0} parameter(2)
  ROOT %s = s32[31]{0} scatter(%p, %q, %r), to_apply=%add
}

ENTRY %main (p: f64[8]) -> f64[8] {
  %w = f64[8]{0} while(%p), condition=%test, body=%step, backend_config={"known_trip_count":{"n":"500"}}
  ROOT %v = f64[8]{0} while(%w), condition=%test, body=%step
}
"""


def test_a_loop_of_known_length_counts_in_full_and_another_once():
    listing = Listing(PROGRAM)
    assert listing.counts() == (500 * 3 + 4, 500 + 2)
    assert (listing.longest_loop(), listing.largest_scatter()) == (500, 2000)


def test_it_reads_what_xla_writes():
    def program(x):
        return lax.fori_loop(0, 300, lambda _, x: jnp.sort(jnp.cos(x), axis=0), x)

    listing = Listing(jax.jit(program).lower(jnp.ones((9000, 2))).compile().as_text())
    assert (listing.longest_loop(), listing.longest_sort()) == (300, 9000)


def test_each_kind_of_fault_fails_the_check():
    sound = Report(*[1] * len(Report._fields))
    assert not sound.faults()
    for name in ("memory", "longest_loop", "longest_sort", "largest_scatter"):
        assert len(sound._replace(**{name: 10**4}).faults()) == 1
