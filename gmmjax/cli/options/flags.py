"""What the groups of flags share."""

import dataclasses
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import typer

from gmmjax.errors import InputError

#: The metavar of a flag that takes no value; typer would otherwise show one.
SWITCH = " "


def panel(title: str) -> Callable[..., Any]:
    """A maker of flags that ``--help`` shows together under ``title``."""

    def flag(help: str, metavar: str, *spellings: str, **bounds: Any) -> Any:
        return typer.Option(*spellings, help=help, metavar=metavar, rich_help_panel=title, **bounds)

    return flag


def names_in(texts: str | Iterable[str] | None) -> list[str]:
    """Names joined by commas or plus signs, from one flag or its repeats. Backticks protect a name.

    >>> names_in(["z1, z2 + C(g, levels=[1, 2])", "`a+b`"])
    ['z1', 'z2', 'C(g, levels=[1, 2])', 'a+b']
    """
    names = []
    for text in [texts] if isinstance(texts, str) else texts or ():
        name, depth, in_backticks = "", 0, False
        for letter in unicodedata.normalize("NFC", text):
            in_backticks ^= letter == "`"
            depth += 0 if in_backticks else (letter in "([") - (letter in ")]")
            if letter in ",+" and not depth and not in_backticks:
                names.append(name.strip())
                name = ""
            else:
                name += letter
        names.append(name.strip())
    return [name[1:-1] if name[0] == name[-1] == "`" else name for name in names if name]


def configured(choices: Sequence[Any], **flags: Any) -> list[Any]:
    """Set each flag that was given on the choices that have a field of its name.

    A flag that none has is refused, because ignoring it would give a result that the user did not ask for.
    A value may be a pair: the field's name, where it differs from the flag's, and the value.
    """
    changes: list[dict[str, Any]] = [{} for _ in choices]
    for flag, given in flags.items():
        field, value = given if isinstance(given, tuple) else (flag, given)
        if value is None:
            continue
        takers = [change for change, choice in zip(changes, choices, strict=True) if hasattr(choice, field)]
        if not takers:
            labels = " or ".join(getattr(choice, "label", type(choice).__name__) for choice in choices)
            raise InputError(f"{spelt(flag)} does not apply to {labels}. Leave it out.")
        for change in takers:
            change[field] = value
    # A choice that no flag changes stays one that was given by name.
    pairs = zip(choices, changes, strict=True)
    return [dataclasses.replace(choice, **change) if change else choice for choice, change in pairs]


def refuse(reason: str, **flags: Any) -> None:
    """Refuse the first of these flags that was given."""
    for flag, value in flags.items():
        if value is not None and value is not False and value != []:
            raise InputError(f"{spelt(flag)} {reason}.")


def spelt(flag: str) -> str:
    return "--" + flag.replace("_", "-")
