"""Groups of flags, each a dataclass that turns them into the library's objects."""
