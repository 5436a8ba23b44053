"""What the user says about a file."""

import codecs
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from gmmjax.errors import InputError, Message, quoted, unknown_name

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass
class ReadOptions:
    columns: tuple[str, ...] | Callable[[str], bool] | None
    sheet: str | int | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    header_row: int | None
    missing: tuple[str, ...]
    text: tuple[str, ...]

    def __post_init__(self) -> None:
        self.text = tuple(map(clean_name, self.text))
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark must be '.' or ',', not {self.decimal!r}.")
        if self.delimiter is not None:
            self.delimiter = _DELIMITER_NAMES.get(str(self.delimiter).lower(), str(self.delimiter))
            if len(self.delimiter) != 1 or self.delimiter in '"\r\n':
                raise InputError(f"The delimiter must be one character, or 'tab', not {self.delimiter!r}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError, UnicodeError):
                known = "'utf-8', 'utf-16', 'cp1252' or 'shift_jis'"
                raise InputError(f"Unknown encoding {self.encoding!r}. Give one such as {known}.") from None
            self.encoding = codecs.lookup(self.encoding).name

    def positions(self, names: Sequence[str]) -> list[int]:
        """Where the wanted columns stand among the file's ``names``."""
        counts = Counter(names)
        if isinstance(self.columns, tuple):
            wanted = list(dict.fromkeys(map(clean_name, self.columns)))
        else:
            wanted = [name for name in counts if self.columns is None or self.columns(name)]
        for name in (*wanted, *self.text):
            if not counts[name]:
                raise unknown_name("column", name, names)
        for name in wanted:
            if counts[name] > 1:
                places = [place + 1 for place, other in enumerate(names) if other == name]
                listed = quoted(places).replace("'", "")
                raise InputError(f"Columns {listed} are all named {name!r}. Give each its own name.")
        place_of = {name: place for place, name in enumerate(names)}
        return [place_of[name] for name in wanted]


def clean_name(name: object) -> str:
    """A name as people type it: composed accents, single spaces, nothing invisible around it."""
    return " ".join(unicodedata.normalize("NFC", str(name)).strip("\ufeff\u200b\0").split())


def tell(*parts: object) -> None:
    """Say what was inferred or left out."""
    warnings.warn(Message(*parts), stacklevel=2)
