"""How large a file may be, and how far a small one may expand."""

from gmmjax.errors import InputError

#: The largest text or Stata file, and the most that any file, or the text in its cells, may expand to.
MAX_BYTES = 4 * 10**9
#: The same for an Excel workbook.
MAX_WORKBOOK_BYTES = 10**9
#: Rows times the columns that are read.
MAX_CELLS = 250 * 10**6
#: Real data shrink far less than this when packed; only endless repetition does more.
MAX_RATIO = 200
#: Up to this size, any ratio will do.
ANY_RATIO_BYTES = 500 * 10**6

_FEWER = "Read or save only the columns you need, or take a sample of the rows."


def allowance(size_on_disk: int, is_workbook: bool = False) -> int:
    """The most bytes that a file of this size may expand to."""
    ceiling = MAX_WORKBOOK_BYTES if is_workbook else MAX_BYTES
    at_any_ratio = ANY_RATIO_BYTES * ceiling // MAX_BYTES
    return min(ceiling, max(at_any_ratio, MAX_RATIO * size_on_disk))


def check_bytes(size: int, limit: int, subject: str) -> None:
    if size > limit:
        scope = "" if limit in (MAX_BYTES, MAX_WORKBOOK_BYTES) else " for a file of its size"
        raise InputError(f"{subject} over {limit / 1e9:.3g} GB, the limit{scope}. {_FEWER}")


def check_text(size: int, limit: int) -> None:
    check_bytes(size, limit, "The text in its cells comes to")


def check_cells(n_rows: int, n_columns: int) -> None:
    if n_rows * n_columns > MAX_CELLS:
        raise InputError(
            f"{n_rows:,} rows of {n_columns:,} columns pass the limit of {MAX_CELLS:,} cells. {_FEWER}"
        )
