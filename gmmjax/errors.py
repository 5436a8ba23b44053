"""The errors that gmmjax raises, and the wording they share."""

import difflib
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Self, SupportsIndex


@dataclass(frozen=True)
class Option:
    """A keyword that a message names. The command line shows its flag instead.

    >>> print(Option("cov", "hac"), Option("absorb"), Option("sheet", placeholder="NAME"))
    cov='hac' absorb= sheet=NAME
    >>> print(Option("keep", of="Subsets"), Option("max_size", bare=True))
    Subsets(keep=...) max_size
    """

    keyword: str
    value: object = None
    _: KW_ONLY
    placeholder: str = ""
    of: str = ""
    bare: bool = False

    @property
    def written_value(self) -> str:
        if self.value is None:
            return self.placeholder
        return repr(str(self.value)) if isinstance(self.value, str) else str(self.value)

    def __str__(self) -> str:
        if self.of:
            return f"{self.of}({self.keyword}={self.written_value or '...'})"
        return self.keyword if self.bare else f"{self.keyword}={self.written_value}"


@dataclass(frozen=True)
class Spelled:
    """Any other advice that reads differently in Python and on the command line."""

    python: str
    command_line: str

    def __str__(self) -> str:
        return self.python


class Message(str):
    """The text of an error, a warning or a note, which remembers the options that it names.

    Its parts are text, options, and other messages or errors. They survive ``+``, ``*``, ``str`` and
    pickling, but not an f-string or ``join``.

    >>> Message("Use ", Option("cov", "hac")) + "."
    "Use cov='hac'."
    """

    parts: tuple[str | Option | Spelled, ...]

    def __new__(cls, *parts: object) -> Self:
        flat: list[str | Option | Spelled] = []
        for part in parts:
            shown = part if isinstance(part, Option | Spelled) else str(part)
            flat += shown.parts if isinstance(shown, Message) else [shown]
        message = super().__new__(cls, "".join(map(str, flat)))
        message.parts = tuple(flat)
        return message

    def edited(self, edit: Callable[[str], str]) -> "Message":
        """With ``edit`` applied to the plain text, and the options left alone."""
        return Message(*(edit(part) if isinstance(part, str) else part for part in self.parts))

    def __str__(self) -> str:
        return self  # so that str(error) keeps the parts

    def __add__(self, other: str) -> "Message":
        return Message(self, other)

    def __radd__(self, other: str) -> "Message":
        return Message(other, self)

    def __mul__(self, times: SupportsIndex) -> "Message":
        return Message(*self.parts * times)


class GmmjaxError(Exception):
    """Base of every error that gmmjax raises on purpose."""

    def __init__(self, *parts: object) -> None:
        super().__init__(Message(*parts))


class InputError(GmmjaxError, ValueError):
    """The data, the model or an option cannot be used as given."""


class EstimationError(GmmjaxError, RuntimeError):
    """The input is well formed, but no trustworthy estimate exists."""


class StorageError(GmmjaxError, OSError):
    """A file could not be written or read back."""


def quoted(names: Iterable[object], most: int = 12) -> str:
    """List names for a message: ``'a', 'b' and 'c'``."""
    items = [repr(str(name)) for name in names]
    if len(items) > most:
        return f"{', '.join(items[:most])} and {len(items) - most} more"
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def counted(count: int, noun: str) -> str:
    """``1 row``, ``2,216 rows``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def unknown_name(kind: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among ``known``, with the nearest match."""
    options = [str(option) for option in known]
    by_lower_case = {option.lower(): option for option in options}
    close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    hint = f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""
    if str(name).startswith("i.") and str(name)[2:] in options:
        # The nearest name would turn Stata's dummies into one linear term.
        hint = f" For a dummy for each of its values, a formula takes C({str(name)[2:]})."
    choices = f" The choices are {quoted(options, most=30)}." if options else ""
    return InputError(f"Unknown {kind} {name!r}.{hint}{choices}")
