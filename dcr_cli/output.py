"""Tables and JSON on standard output."""

import json
from collections.abc import Iterable, Sequence


def printable(value: object) -> str:
    """The value as one line, with control characters escaped so that a terminal shows them."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [list(header), *([printable(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2, allow_nan=False))
