"""Candidate sets, by name."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from gmmjax.choices.validation import name_tuple, resolve, whole_number
from gmmjax.errors import InputError, Option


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
