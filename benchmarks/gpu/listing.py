"""What a compiled program asks of a GPU, read from XLA's listing of it."""

import math
import re
from typing import NamedTuple

_LAUNCHED = ("fusion", "custom-call", "copy", "sort", "scatter")
_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_INSTRUCTION = re.compile(r"^ +(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*)$", re.MULTILINE)


class Counts(NamedTuple):
    """A loop of known length counts in full. One that ends on the data counts as a single trip."""

    launches: int
    #: How often the host must read a value from the card before it can go on.
    waits: int


class Listing:
    def __init__(self, text):
        self._steps = {}
        for is_entry, name, body in _COMPUTATION.findall(text):
            self._steps[name] = _INSTRUCTION.findall(body)
            if is_entry:
                self._entry = name

    def counts(self, name=None):
        launches = waits = 0
        for _, _, operation, rest in self._steps[name or self._entry]:
            launches += operation in _LAUNCHED
            if operation in ("while", "conditional", "call"):
                trips = 1 if operation == "call" else _trips(rest)
                # The host counts the trips of a loop of known length, and does not run its condition.
                roles = "body|to_apply" if trips else "body|condition|_computation"
                called = re.findall(rf"(?:{roles})=%([\w.-]+)", rest)
                called += re.findall(r"%([\w.-]+)", "".join(re.findall(r"branch_computations=\{.*?\}", rest)))
                inner = [self.counts(one) for one in called]
                launches += (trips or 1) * sum(one.launches for one in inner)
                waits += (trips or 1) * sum(one.waits for one in inner) + (trips is None)
        return Counts(launches, waits)

    def longest_loop(self):
        """The most trips of a loop of known length."""
        return max((_trips(rest) or 0 for _, _, rest in self._all("while")), default=0)

    def longest_sort(self):
        """The most entries that are sorted against each other."""
        longest = 0
        for _, shape, rest in self._all("sort"):
            longest = max(longest, _dimensions(shape)[int(re.search(r"dimensions=\{(\d+)", rest)[1])])
        for _, shape, rest in self._all("custom-call"):
            if re.search(r'custom_call_target="[^"]*sort', rest, re.IGNORECASE):
                longest = max(longest, _dimensions(shape)[-1])
        return longest

    def largest_scatter(self):
        """The most updates of one scatter, for each entry of its result: how far its threads contend."""
        most = 0
        for steps in self._steps.values():
            sizes = {name: math.prod(_dimensions(shape)) for name, shape, _, _ in steps}
            for name, _, operation, rest in steps:
                if operation == "scatter":
                    updates = re.findall(r"%([\w.-]+)", rest.partition(")")[0])[-1]
                    most = max(most, math.ceil(sizes[updates] / sizes[name]))
        return most

    def _all(self, wanted):
        steps = (step for steps in self._steps.values() for step in steps)
        return [(name, shape, rest) for name, shape, operation, rest in steps if operation == wanted]


def _trips(attributes):
    known = re.search(r'"known_trip_count":\{"n":"(\d+)"', attributes)
    return int(known[1]) if known else None


def _dimensions(shape):
    """Those of the first array."""
    return [int(length) for length in re.findall(r"\d+", "".join(re.findall(r"\[(.*?)\]", shape)[:1]))]
