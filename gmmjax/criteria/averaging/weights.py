"""What the averaging weights have in common."""

from dataclasses import dataclass
from typing import Any

from gmmjax.errors import InputError


@dataclass(frozen=True)
class Weights:
    """Base of the averaging weights."""

    @property
    def label(self) -> str:
        """The name used in summaries."""
        return type(self).__name__


def as_weights(value: Any) -> Weights:
    if isinstance(value, type) and issubclass(value, Weights):
        raise InputError(f"The weights are the class {value.__name__}. Call it: {value.__name__}(...).")
    if not isinstance(value, Weights):
        raise InputError(
            f"The weights cannot be {value!r}. To average all sets, use Exponential(criterion). To average "
            "the estimates on the valid moments and on all, use EmpiricalOptimal(valid), JamesStein(valid) "
            "or Pretest(valid)."
        )
    return value
