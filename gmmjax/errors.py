"""The errors that gmmjax raises, and the wording they share."""

import difflib
from collections.abc import Iterable


class GmmjaxError(Exception):
    """Base of every error that gmmjax raises on purpose."""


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
