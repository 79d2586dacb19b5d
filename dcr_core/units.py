"""Quantities as people type and read them. Inside, everything is bits, bit/s and seconds."""

import math
import re
from decimal import Context, Decimal

_QUANTITY = re.compile(r"(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?\s*(\S*)", re.ASCII)
_PREFIXES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_RATES = {
    prefix + unit: Decimal(scale)
    for prefix, scale in _PREFIXES.items()
    for unit in ("bit", "bits", "bit/s", "bits/s", "bps", "b/s")
}
_SIZES = {
    prefix + unit: Decimal(scale * bits)
    for prefix, scale in _PREFIXES.items()
    for unit, bits in (("bit", 1), ("bits", 1), ("byte", 8), ("bytes", 8))
}
# Case is all that tells these from bits, so they match as written.
_BYTE_SYMBOLS = {"B": 1, "kB": 10**3, "KB": 10**3, "MB": 10**6, "GB": 10**9, "KiB": 2**10,
                 "MiB": 2**20}  # fmt: skip
_TIMES = {"ns": "1e-9", "us": "1e-6", "\u00b5s": "1e-6", "\u03bcs": "1e-6", "ms": "1e-3", "s": "1",
          "sec": "1", "min": "60", "h": "3600"}  # fmt: skip


def parse_rate(text: object) -> float:
    """Bit/s from text such as `2Mbit`, `2 Mbps` or `1.5 Gbit/s`."""
    number, unit = _split(text)
    in_bytes = unit.endswith(("Bps", "B/s"))
    scale = None if in_bytes else _RATES.get(unit.lower())
    return _scaled(number, scale, text, "rate", "2Mbit, 500 kbps or 1.5 Gbit/s")


def parse_size(text: object) -> float:
    """Bits from text such as `7570B`, `15 kB` or `36000bit`."""
    number, unit = _split(text)
    scale = Decimal(8 * _BYTE_SYMBOLS[unit]) if unit in _BYTE_SYMBOLS else _SIZES.get(unit.lower())
    return _scaled(number, scale, text, "size", "7570B, 15 kB or 36000bit")


def parse_time(text: object) -> float:
    """Seconds from text such as `50ms`, `80us` or `1.5 s`."""
    number, unit = _split(text)
    scale = Decimal(_TIMES[unit.lower()]) if unit.lower() in _TIMES else None
    return _scaled(number, scale, text, "time", "50ms, 80us or 1.5s")


def format_rate(rate_bps: float) -> str:
    return _format(rate_bps, (("Gbit/s", 1e9), ("Mbit/s", 1e6), ("kbit/s", 1e3), ("bit/s", 1)))


def format_size(bits: float) -> str:
    return _format(bits, (("MB", 8e6), ("kB", 8e3), ("B", 8)))


def format_time(seconds: float, *, round_up: bool = False) -> str:
    """Four significant digits; `round_up` suits a deadline that someone may type back in."""
    if round_up and 0 < seconds < math.inf:
        seconds = float(Context(prec=4).next_plus(Decimal(str(seconds))))
    return _format(seconds, (("s", 1), ("ms", 1e-3), ("us", 1e-6))) if seconds else "0 s"


def _split(text: object) -> tuple[Decimal | None, str]:
    found = _QUANTITY.fullmatch(" ".join(str(text).split()))
    return (Decimal(found[1] + (found[2] or "")), found[3]) if found else (None, "")


def _scaled(
    number: Decimal | None, scale: Decimal | None, text: object, kind: str, examples: str
) -> float:
    if number == 0 and str(text).strip() == "0":
        return 0.0
    if number is None or scale is None or math.isinf(number * scale):
        raise ValueError(f"{str(text)!r} is not a clear {kind}: write it like {examples}")
    return float(number * scale)


def _format(value: float, units: tuple[tuple[str, float], ...]) -> str:
    name, scale = next((unit for unit in units if abs(value) >= unit[1]), units[-1])
    return f"{float(f'{value / scale:.4g}'):g} {name}"
