"""Candidate sets, by name."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from gmmjax.choices.validation import name_tuple, resolve, whole_number
from gmmjax.errors import InputError, Message, Option


@dataclass(frozen=True)
class Sets:
    """Base of the candidate spaces."""


@dataclass(frozen=True)
class Subsets(Sets):
    """Every subset of the moments that has at least as many moments as parameters (``"subsets"``).

    Parameters
    ----------
    keep
        Moments that every set holds. A formula term such as ``"C(region)"`` names all its columns.
    blocks
        Moments that enter or leave together: a list of lists of names, or a dict of them. Moments in no
        block stand alone. ``"term"`` makes a block of each formula term, and ``"instrument"`` or
        ``"equation"`` groups the moments of a ``NonlinearIV`` with several equations.
    max_size
        The most moments in a set, ``keep`` included.
    """

    keep: Any = ()
    blocks: Any = None
    max_size: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "keep", name_tuple(self.keep))
        if self.blocks is not None and not isinstance(self.blocks, str):
            blocks = self.blocks.values() if isinstance(self.blocks, Mapping) else self.blocks
            if not isinstance(blocks, Iterable):
                raise InputError(f"blocks must be a list of lists of names, not {blocks!r}.")
            object.__setattr__(self, "blocks", tuple(name_tuple(block) for block in blocks))
        if self.max_size is not None:
            whole_number(Option("max_size", bare=True), self.max_size)


@dataclass(frozen=True)
class Specifications(Subsets):
    """The specifications of a :class:`DynamicPanel` that assume no more than it does. This is its default.

    For each variable they vary the last lag, the first lag, and whether its level moments are used.

    Parameters
    ----------
    keep
        Moments that every set holds, or groups such as ``"differences"``, ``"gmm(w)"`` and ``"iv(k)"``.
    max_size
        The most instruments in a set, without those of the intercept and the time effects.
    last_lags
        The last lags to try, such as ``[2, 4, None]``; ``None`` stands for the model's own. By default all
        are tried, or a coarser range of them if that would make over 32,768 specifications.
    timing
        Try an exogenous variable as predetermined and as endogenous too, and a predetermined one as
        endogenous. An IV-style instrument may then be left out.
    levels
        Try each variable with and without its level moments.
    """

    _: KW_ONLY
    last_lags: Any = None
    timing: bool = True
    levels: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.blocks is not None:
            raise InputError(
                "Specifications takes no blocks. Use Subsets(blocks=...) for blocks of your own."
            )
        if self.last_lags is not None:
            lags = tuple(self.last_lags) if isinstance(self.last_lags, Iterable) else (self.last_lags,)
            for lag in (lag for lag in lags or [()] if lag is not None):
                whole_number(Message("Each of ", Option("last_lags", bare=True)), lag, least=0)
            object.__setattr__(self, "last_lags", lags)
        for name in ("timing", "levels"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}.")


@dataclass(frozen=True)
class Nested(Sets):
    """The first moment, the first two, and so on, in the model's order (``"nested"``).

    Parameters
    ----------
    keep
        Moments that every set holds.
    """

    keep: Any = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "keep", name_tuple(self.keep))


@dataclass(frozen=True)
class Listed(Sets):
    """Sets that the user spelt out."""

    members: tuple[tuple[str, ...], ...]


def as_sets(value: Any) -> Sets:
    if value is None:
        return Subsets()
    if isinstance(value, str) or not isinstance(value, Iterable):
        return resolve("sets", value, Sets, {"subsets": Subsets, "nested": Nested})
    members = list(value)
    if not members or any(isinstance(names, str) for names in members):
        raise InputError(
            "sets must be a list of lists of names, such as [['z1'], ['z1', 'z2']], or Subsets() or Nested()."
        )
    return Listed(tuple(name_tuple(names) for names in members))
