"""What a model's independent units are, and the model on a resample of them."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.choices.covariances import HAC, Covariance
from gmmjax.choices.estimators import TwoSLS
from gmmjax.choices.method import Method
from gmmjax.choices.validation import one_of, whole_number
from gmmjax.engine.arrays import Array, is_traced, namespace
from gmmjax.engine.covariance.lookup import kind_of
from gmmjax.engine.sampling.resampling import Blocks, Clusters
from gmmjax.errors import InputError, Message, Option, Spelled, counted
from gmmjax.models.base import Model, as_model
from gmmjax.models.linear.model import LinearIV
from gmmjax.models.panel.model import DynamicPanel

UNITS = ("rows", "clusters", "time")
#: A combination of controls that keeps less than this share of its sum of squares is absent from a resample.
_ABSENT = 1e-10


def real_data(value: Any, refusal: str) -> Model:
    """The model in NumPy arrays, even if JAX made it, as it makes a draw of ``GaussianIV``."""
    model = as_model(value)
    if is_traced(model):
        raise InputError(refusal)
    if namespace(model) is np:
        return model
    return jax.device_get(model._resampled(np.arange(model.nobs), model._layout))


def dependence_of(cov: Covariance | None) -> str | None:
    return None if cov is None else kind_of(cov).dependence


def units_of(model: Model, cov: Any, by: str | None) -> str:
    """The user's choice; else what the covariance takes as dependent, or else what the model was given."""
    layout = model._layout
    if by is not None:
        one_of("value of by", by, UNITS)
        if by == "time" and isinstance(model, DynamicPanel):
            raise InputError(
                "A dynamic panel is resampled and split by unit. Leave out ", Option("by", "time"), "."
            )
    elif dependence := dependence_of(cov):
        by = dependence
    else:
        is_series = layout.periods is not None and layout.units is None
        by = "clusters" if layout.clusters is not None else "time" if is_series else "rows"
    if layout.second_way is not None and "clusters" in (by, dependence_of(cov)):
        raise InputError("Two-way clusters have no independent parts to draw or split. Cluster in one way.")
    if by == "clusters" and layout.clusters is None:
        raise InputError(
            "The model has no clusters. ",
            Spelled("Build it with clusters=...", "Give --clusters COLUMN"),
            ", or choose another cov or by.",
        )
    return by


def dependence_note(by: str, cov: Any) -> str:
    """A warning where ``by`` breaks up what the covariance takes as dependent."""
    needed = dependence_of(cov) or by
    if by == needed:
        return ""
    return Message(
        f"Going by {by} ignores dependence that the covariance allows for; ",
        Option("by", needed),
        " respects it.",
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Population:
    """What every resample is drawn from."""

    model: Model
    scheme: Blocks | Clusters
    #: R in the QR factors of a linear model's controls; ``None`` if they cannot become collinear.
    control_root: Array | None
    #: True gives the data themselves, so that one compilation serves them and the resamples.
    original: Array | np.bool


class Resampling(NamedTuple):
    source: Population
    by: str
    block_length: int | None

    @classmethod
    def of(cls, model: Model, cov: Any, by: str | None, block_length: int | None) -> Self:
        by = units_of(model, cov, "time" if by is None and block_length is not None else by)
        layout, n = model._layout, int(model.nobs)
        if layout.units is not None and "time" in (by, dependence_of(cov)):
            raise InputError(
                "A panel cannot be resampled in blocks of time. Cluster by unit, to draw whole units, or by "
                "period, to draw whole periods."
            )
        scheme: Blocks | Clusters
        if by == "time":
            block_length = _block_length(model, cov, block_length)
            scheme = Blocks.of_time(layout, n, block_length)
        elif block_length is not None:
            raise InputError(
                "block_length applies to ",
                Option("by", "time"),
                ", not ",
                Option("by", by),
                ". Leave one of them out.",
            )
        else:
            scheme = Clusters.of(layout) if by == "clusters" else Blocks.of_rows(layout, n)
        return cls(Population(model, scheme, _control_root(model), np.False_), by, block_length)

    @property
    def label(self) -> str:
        if self.by == "time":
            return f"time, in blocks of {counted(self.block_length or 1, 'period')}"
        model = self.source.model
        return counted(model._layout.n_clusters, model._cluster_noun) if self.by == "clusters" else "rows"


def resample(key: Array, source: Population) -> Model:
    rows, layout = source.scheme.draw(key, source.model._layout, jnp.asarray(source.original))
    model = source.model._resampled(rows, layout)
    if source.control_root is None:
        return model
    assert isinstance(model, LinearIV)
    return _with_absent_controls(model, source.control_root)


def _block_length(model: Model, cov: Any, given: int | None) -> int:
    """Blocks of length b weight the lags as Bartlett's kernel of bandwidth b does, so its rule serves."""
    span = model._layout.n_periods or int(model.nobs)
    if given is None:
        bandwidth = getattr(cov, "bandwidth", None) or model._problem(Method(TwoSLS(), HAC())).bandwidth
        return min(math.ceil(np.fmax(bandwidth, span ** (1 / 3))), span // 2)
    if whole_number("block_length", given) > span // 2:
        raise InputError(
            Option("block_length", given),
            f" leaves fewer than two blocks in {counted(span, 'period')}, so the "
            f"resamples would hardly differ. Use {span // 2:,} at most.",
        )
    return int(given)


def _control_root(model: Model) -> Array | None:
    if not isinstance(model, LinearIV) or (model.exog == model.exog[0]).all():
        return None
    return np.asarray(np.linalg.qr(model.exog, mode="r"))


def _with_absent_controls(model: LinearIV, root: Array) -> LinearIV:
    """Give each control that a resample lacks, such as a rare dummy, a row of padding to itself.

    Partialling out is then exact. A QR factorisation would otherwise invent a direction among the real rows.
    """
    controls, layout, m = model._columns.controls, model._layout, len(root)
    basis = controls @ jnp.linalg.inv(root)
    kept, directions = jnp.linalg.eigh(basis.T @ basis)
    extra = jnp.where(kept[:, None] < _ABSENT, directions.T @ root, 0)

    def padded(values: Array | None) -> Array | None:
        return None if values is None else jnp.pad(values, ((0, m), (0, 0))[: values.ndim])

    present = jnp.ones(len(controls)) if layout.present is None else layout.present
    columns = jax.tree.map(padded, model._columns)._replace(controls=jnp.concatenate([controls, extra]))
    layout = replace(layout, clusters=padded(layout.clusters), present=padded(present))
    return model._replaced(_columns=columns, _layout=layout, _effects=None)
