"""Stores for things that are slow to make."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Memo(Generic[T]):
    """Unlike ``functools.lru_cache``, it is given the key and the way to make the value separately."""

    def __init__(self, most: int = 64) -> None:
        self._values: OrderedDict[Hashable, T] = OrderedDict()
        self._most = most

    def find(self, key: Hashable) -> T | None:
        value = self._values.pop(key, None)
        return None if value is None else self.put(key, value)

    def put(self, key: Hashable, value: T) -> T:
        self._values[key] = value
        if len(self._values) > self._most:
            self._values.popitem(last=False)
        return value

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        value = self.find(key)
        return self.put(key, make()) if value is None else value


_this_call: ContextVar[Memo[Any] | None] = ContextVar("this_call", default=None)


@contextmanager
def one_call() -> Iterator[None]:
    """One call of a public function, during which the user cannot edit anything. Inner ones join it."""
    token = _this_call.set(_this_call.get() or Memo(most=1024))
    try:
        yield
    finally:
        _this_call.reset(token)


def once_in_this_call(key: Hashable, make: Callable[[], T]) -> T:
    return (_this_call.get() or Memo()).get(key, make)
