"""What finding and typing a table needs from a text file or a sheet."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence

import pyarrow as pa

Row = list[str]
#: A row with its number in the file, counted from 1.
Numbered = tuple[int, Row]


class RowSource(ABC):
    """Rows of text. A column's "place" is its position in the row, counted from 0."""

    #: None for a sheet, whose rows may end early.
    delimiter: str | None = None
    #: The most text that the columns which are read may hold.
    most_bytes: int

    @abstractmethod
    def rows(self) -> Iterator[Numbered]: ...

    @abstractmethod
    def expected_rows(self, width: int, n_read: int) -> int:
        """A quick count, so that a table past the limit is refused before it is parsed; 0 if it cannot be."""

    @abstractmethod
    def stores_as_text(self, cell: str, place: int) -> bool:
        """Whether the file marks this number-like cell as text."""

    def in_quotes(self, cell: str) -> Mapping[int, Sequence[int]]:
        """For each place, the rows in which ``cell`` stands in quotation marks."""
        return {}

    def in_bulk(self, first_row: int, width: int, places: Sequence[int]) -> dict[int, pa.ChunkedArray] | None:
        """The columns at ``places``, if there is a faster way to them than row by row."""
        return None
