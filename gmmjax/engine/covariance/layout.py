"""Where each row sits among clusters and in time."""

from dataclasses import dataclass, field

import jax

from gmmjax.engine.arrays import Array, group_sums, namespace


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Layout:
    """The codes that a covariance groups the rows by."""

    #: Codes from 0 to ``n_clusters - 1``.
    clusters: Array | None = None
    #: Periods from 0 to ``n_periods - 1``; ``None`` means row order without gaps.
    periods: Array | None = None
    #: 1 for a real row and 0 for the all-zero padding of a resample; ``None`` means no padding.
    present: Array | None = None
    n_clusters: int = field(default=0, metadata={"static": True})
    n_periods: int = field(default=0, metadata={"static": True})
    #: Whether every cluster holds a row. With traced labels ``n_clusters`` is only an upper bound.
    counted: bool = field(default=True, metadata={"static": True})
    #: A panel's units, from 0. A period may then have a row for each of them.
    units: Array | None = None
    #: For two-way clustering, the second way and then the cells of both, as layouts of clusters alone.
    second_way: "tuple[Layout, Layout] | None" = None
    #: With traced labels, ``LongRun.n_nested`` is traced too, and so stands here.
    n_nested: Array | None = None

    def n_occupied(self, groups: Array | None, n_groups: int) -> Array:
        """How many of the ``groups``, such as clusters or periods, hold a row that is not padding."""
        assert groups is not None, "check_layout has passed"
        present = namespace(groups).ones(len(groups)) if self.present is None else self.present
        return (group_sums(present[:, None], groups, n_groups) > 0).sum()
