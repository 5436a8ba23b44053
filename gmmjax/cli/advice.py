"""The library's advice, in the command line's spelling."""

from gmmjax.errors import Message, Option, Spelled


def in_flags(message: object) -> str:
    """The text of a message, an error or a warning, with each option that it names as a flag.

    >>> in_flags(Message("Give ", Option("max_size", 3), " or ", Option("decimal", ","), " for 'cov=1'."))
    "Give --max-size 3 or --decimal ',' for 'cov=1'."
    """
    return "".join(map(_spelling, Message(message).parts))


def _spelling(part: str | Option | Spelled) -> str:
    if isinstance(part, Option):
        if part.value is True:
            return f"--{part.keyword.replace('_', '-')}"
        is_word = isinstance(part.value, str) and part.value.replace("_", "").isalnum()
        return f"--{part.keyword.replace('_', '-')} {part.value if is_word else part.written_value}".rstrip()
    return part.command_line if isinstance(part, Spelled) else part
