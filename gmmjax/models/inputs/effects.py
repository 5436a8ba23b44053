"""A model's fixed effects, kept so that a study's draw or a resample can absorb them as real data do."""

from dataclasses import dataclass, field, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.engine.arrays import Array, group_sums, namespace
from gmmjax.models.inputs.absorb import absorb_in_place


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Effects:
    """Each row's level of each effect, the largest effect first."""

    codes: tuple[Array, ...]
    #: The square root of each row's weight; 0 for a row that only pads a resample.
    scale: Array
    sizes: tuple[int, ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, codes: list[np.ndarray], scale: Array) -> Self:
        codes = sorted(codes, key=lambda effect: -effect.max())
        return cls(tuple(codes), scale, tuple(int(effect.max()) + 1 for effect in codes))

    def on_rows(self, rows: Array, present: Array) -> Self:
        xp = namespace(self, rows, present)
        codes = tuple(xp.asarray(effect)[rows] for effect in self.codes)
        return replace(self, codes=codes, scale=xp.asarray(self.scale)[rows] * present)

    def in_use(self) -> list[np.ndarray]:
        """The codes of the real rows, renumbered without the levels that they lack. On the host."""
        return [np.unique(effect[self.scale > 0], return_inverse=True)[1] for effect in self.codes]

    def removed_from(self, values: Array) -> Array:
        """The residuals of ``values`` (n, m). A column that the effects explain becomes exactly 0."""
        xp = namespace(self, values)
        if xp is np:
            left, real = xp.zeros_like(values), np.asarray(values[self.scale > 0])
            absorb_in_place([real], self.in_use(), np.asarray(self.scale[self.scale > 0]))
            left[self.scale > 0] = real
        else:
            left = self._traced_residuals(jnp.asarray(values))
        noise = float(np.finfo(left.dtype).eps) ** 1.15 * (values**2).sum(0)
        return xp.where((left**2).sum(0) <= noise, 0, left)

    def _traced_residuals(self, values: Array) -> Array:
        """The method of ``absorb_in_place`` without sparse matrices; NaN if it does not converge."""
        scale, units = jnp.asarray(self.scale, values.dtype)[:, None], []
        for codes, size in zip(self.codes, self.sizes, strict=True):
            totals = group_sums(scale**2, codes, size)
            units.append(scale / jnp.sqrt(jnp.where(totals > 0, totals, 1))[codes])

        def gather(i: int, rows: Array) -> Array:
            return group_sums(units[i] * rows, self.codes[i], self.sizes[i])

        def demean(rows: Array) -> Array:
            return rows - units[0] * gather(0, rows)[self.codes[0]]

        values, others = demean(values), range(1, len(units))
        if not others:
            return values

        def fitted(levels: list[Array]) -> Array:
            return demean(jnp.asarray(sum(units[i] * levels[i - 1][self.codes[i]] for i in others)))

        def totals_of(rows: Array) -> list[Array]:
            return [gather(i, rows) for i in others]

        length = jnp.linalg.norm(values, axis=0)
        unit = demean(values / jnp.where(length > 0, length, 1))
        tolerance = float(jnp.finfo(values.dtype).eps) ** 0.75
        levels, _ = jax.scipy.sparse.linalg.cg(
            lambda levels: totals_of(fitted(levels)),
            totals_of(unit),
            tol=0,
            atol=tolerance,
            maxiter=1_000 + 10 * sum(self.sizes[1:]),
        )
        left = unit - fitted(levels)
        converged = jnp.abs(jnp.concatenate(totals_of(left))).max() <= 100 * tolerance
        return jnp.where(converged, left * length, jnp.nan)
