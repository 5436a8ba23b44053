"""Printed results: one description, shown as text, HTML, LaTeX or CSV."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import pandas as pd

from gmmjax.data.writing import PathLike, checked_suffix, frame_to_csv, printable, write_text
from gmmjax.errors import Message
from gmmjax.report.formats import html, latex, text
from gmmjax.report.formats.cells import Grid, Page, cell, grid_of

SUFFIXES = (".txt", ".html", ".tex", ".csv")


@dataclass(frozen=True, eq=False)
class Table:
    """A frame to print. Leave numbers as numbers: each form decides how many digits to show.

    NaN prints as an empty cell and a tuple of names as a list. A column named like ``p-value`` or
    ``pval`` gets four decimals, and one named ``score`` enough to tell its values apart.
    """

    frame: pd.DataFrame
    title: str = ""
    index: bool = True
    #: What people see in place of ``frame``, with its index if that has names. CSV still gets ``frame``.
    shown: pd.DataFrame | None = None

    @property
    def grid(self) -> Grid:
        if self.shown is None:
            return grid_of(self.frame, self.title, self.index)
        return grid_of(self.shown, self.title, any(self.shown.index.names))


class Shorter(NamedTuple):
    """What the text of a summary may show in place of its facts and tables, and a note that says so."""

    facts: Mapping[str, object]
    tables: Sequence[Table]
    note: str


@dataclass(frozen=True, eq=False)
class _Section:
    """A formatted page, and the unrounded values that CSV gets."""

    page: Page
    facts: dict[str, object]
    tables: tuple[Table, ...]
    #: For the text alone, if ``page`` does not fit one screen.
    shorter: tuple[Page, ...] = ()


class Summary(str):
    """A printed result. It is its own text, and converts to HTML, LaTeX and CSV.

    Names that come from the data stay text in every form: they are escaped in HTML and LaTeX, and are
    never a formula to a spreadsheet.
    """

    _sections: tuple[_Section, ...]

    @classmethod
    def _of(
        cls,
        title: str,
        facts: Mapping[str, object],
        tables: Sequence[Table] = (),
        notes: Sequence[str] = (),
        shorter: Iterable[Shorter] = (),
    ) -> Self:
        """Lay out a title, named facts, tables and closing notes. A fact that is None is left out.

        If the text does not fit one screen, it takes the first of the ``shorter`` forms that does.

        >>> Summary._of("A fit", {"Observations": 2216, "Instruments": ("nearc2", "nearc4")})
        A fit
        ============================
        Observations  2,216
        Instruments   nearc2, nearc4
        """
        known = {name: value for name, value in facts.items() if value is not None}
        page = _page(title, facts, tables, notes)
        pages = tuple(_page(title, form.facts, form.tables, [*notes, form.note]) for form in shorter)
        copies = tuple(Table(table.frame.copy(), table.title, table.index) for table in tables)
        return cls._of_sections([_Section(page, known, copies, pages)])

    @classmethod
    def _joined(cls, summaries: Iterable["Summary"], reword: Callable[[str], str] = str) -> Self:
        """Several summaries, one below another. A note is made once, where it first applies."""
        sections: list[_Section] = []
        for section in (section for summary in summaries for section in summary._sections):
            made = {note for earlier in sections for note in earlier.page.notes}
            page, *shorter = (
                replace(page, notes=tuple(note for note in map(reword, page.notes) if note not in made))
                for page in (section.page, *section.shorter)
            )
            sections.append(replace(section, page=page, shorter=tuple(shorter)))
        return cls._of_sections(sections)

    @classmethod
    def _of_sections(cls, sections: Sequence[_Section]) -> Self:
        summary = cls("\n\n".join(text.render_to_fit([part.page, *part.shorter]) for part in sections))
        summary._sections = tuple(sections)
        return summary

    @property
    def _pages(self) -> list[Page]:
        return [section.page for section in self._sections]

    def to_html(self) -> str:
        """An HTML fragment."""
        return "\n".join(map(html.render, self._pages))

    def to_latex(self) -> str:
        r"""LaTeX to ``\input`` in a document that loads ``booktabs``."""
        return "\n\n".join(map(latex.render, self._pages))

    def to_csv(self) -> str:
        """The tables at full precision, then the facts and the notes, with an empty line between them."""
        blocks: list[str] = []
        for section in self._sections:
            for table in section.tables:
                # The first line of the file stays a header, for programs that read it.
                heading = _lines([table.title]) if blocks and table.title else ""
                blocks.append(heading + frame_to_csv(table.frame, index=table.index))
            if facts := list(section.facts.items()):
                blocks.append(
                    frame_to_csv(pd.DataFrame(facts, columns=[section.page.title, ""], dtype=object))
                )
            if section.page.notes:
                blocks.append(_lines(["Notes", *section.page.notes]))
        return "\n".join(blocks)

    def save(self, path: PathLike) -> None:
        """Write the form that the extension names: ``.txt``, ``.html``, ``.tex`` or ``.csv``.

        If the write fails, an earlier file of that name stays whole.
        """
        forms = {
            ".txt": self.__str__,
            ".html": lambda: html.document(self._pages[0].title, self.to_html()),
            ".tex": self.to_latex,
            ".csv": self.to_csv,
        }
        write_text(forms[checked_suffix(path, SUFFIXES)]().rstrip("\n") + "\n", path)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.to_html()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


class Result:
    """Makes a result print as its summary, in a terminal and in a notebook."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.summary())

    def __str__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()


def _page(title: str, facts: Mapping[str, object], tables: Sequence[Table], notes: Sequence[str]) -> Page:
    return Page(
        printable(title),
        tuple((printable(name), _fact(name, value)) for name, value in facts.items() if value is not None),
        tuple(table.grid for table in tables),
        tuple(Message(note).edited(printable) for note in notes if note),
    )


def _fact(name: str, value: object) -> str:
    return str(value) if name.lower() == "seed" and isinstance(value, int) else cell(value)


def _lines(lines: Sequence[str]) -> str:
    return frame_to_csv(pd.DataFrame({lines[0]: lines[1:]}, dtype=object))
