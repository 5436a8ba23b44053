"""The candidate sets."""

from dataclasses import dataclass
from typing import Annotated, Any

import gmmjax as gj
from gmmjax.cli.options.flags import SWITCH, names_in, panel, refuse

_flag = panel("Candidate sets (by default, all)")


@dataclass(frozen=True)
class Candidates:
    keep: Annotated[list[str] | None, _flag("Instruments that every set holds.", "NAMES")] = None
    block: Annotated[list[str] | None, _flag("Instruments that go together; repeatable.", "NAMES")] = None
    by_term: Annotated[bool, _flag("Make a block of each formula term.", SWITCH, "--by-term")] = False
    max_size: Annotated[int | None, _flag("The most instruments in a set.", "N")] = None
    nested: Annotated[bool, _flag("The first instrument, the first two, and so on.", SWITCH, "--nested")] = (
        False
    )
    listed: Annotated[list[str] | None, _flag("One set to try; repeatable.", "NAMES", "--set")] = None

    def sets(self) -> Any:
        """None if no flag narrows them."""
        of_subsets = {"block": self.block, "by_term": self.by_term, "max_size": self.max_size}
        if self.listed:
            refuse("cannot go with --set", keep=self.keep, nested=self.nested, **of_subsets)
            return [names_in(names) for names in self.listed]
        if self.nested:
            refuse("cannot go with --nested", **of_subsets)
            return gj.Nested(keep=names_in(self.keep))
        if self.by_term:
            refuse("cannot go with --by-term", block=self.block)
        blocks = "term" if self.by_term else [names_in(names) for names in self.block or ()] or None
        subsets = gj.Subsets(keep=names_in(self.keep), blocks=blocks, max_size=self.max_size)
        return None if subsets == gj.Subsets() else subsets
