"""Reading a flag's text, with the flag named in any error."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def read_flag(flag: str, text: str, parse: Callable[[str], T]) -> T:
    try:
        return parse(text)
    except ValueError as error:
        raise ValueError(f"{flag}: {error}") from None
