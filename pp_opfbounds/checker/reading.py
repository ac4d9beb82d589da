"""Lines and fields of a file that may be damaged or hostile."""

import gzip
import json
import os
import zlib
from collections.abc import Generator, Iterator
from itertools import accumulate
from math import inf, isfinite, ldexp
from typing import Any

from .ranges import BITS, Range

MOST_BYTES, MOST_UNPACKED, LONGEST_LINE, MOST_LINES = 1 << 29, 1 << 31, 1 << 26, 1 << 20
"""This line and the next have the format's limits on a file, which bound the memory that reading it can take."""
DEEPEST, MOST_BRACKETS, MOST_DIGITS, MOST_PRODUCTS = 8, 1 << 22, 40, 1 << 24
SHORT_LINE, LINE_PER_BYTE = 1 << 22, 64
"""A line may have `SHORT_LINE` bytes, and `LINE_PER_BYTE` more for each byte of the file. So a small file takes
little memory."""
MALFORMED = LookupError, TypeError, ValueError, AttributeError, ArithmeticError, StopIteration
"""What a step of the wrong shape raises."""

_DIGITS_ALIKE = bytes.maketrans(b"123456789", b"000000000")
_NOT_BRACKETS = bytes(set(range(256)) - set(b'[]{}"'))


class Refusal(Exception):
    """The file proves nothing."""


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise Refusal(otherwise)


def lines(path: str | os.PathLike[str]) -> Generator[bytes, None, None]:
    """Yield the file's lines, and refuse any beyond the limits on size, nesting and digits."""
    try:
        require(os.path.isfile(path), "there is no such file")
        require(os.path.getsize(path) <= MOST_BYTES, f"the file has over {MOST_BYTES} bytes")
        longest = min(LONGEST_LINE, SHORT_LINE + LINE_PER_BYTE * os.path.getsize(path))
        with gzip.open(path) as file:
            for count, line in enumerate(iter(lambda: file.readline(longest + 1), b""), 1):
                require(len(line) <= longest, f"the line has over {longest} bytes")
                require(count <= MOST_LINES and file.tell() <= MOST_UNPACKED, "the file is too long when unpacked")
                require(line.startswith(b"{"), "the line is not a JSON object")
                require(b"0" * (MOST_DIGITS + 1) not in line.translate(_DIGITS_ALIKE), "a number has too many digits")
                require(b'\\"' not in line, "a string holds a quotation mark")
                brackets = bytes(_outside_strings(line.translate(None, _NOT_BRACKETS)))
                require(len(brackets) <= MOST_BRACKETS, "the line has too many lists")
                depths = accumulate(1 if bracket in b"[{" else -1 for bracket in brackets)
                require(all(depth <= DEEPEST for depth in depths), f"the nesting is deeper than {DEEPEST}")
                yield line
    except (OSError, EOFError, zlib.error) as error:
        raise Refusal(f"the file is damaged, cut short or not gzipped ({error})") from None


def _outside_strings(text: bytes) -> Iterator[int]:
    is_inside, quote = False, ord('"')
    for byte in text:
        if byte == quote:
            is_inside = not is_inside
        elif not is_inside:
            yield byte


def parsed(line: bytes) -> dict[str, Any]:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        require(len(dict(pairs)) == len(pairs), "a field is given twice")
        return dict(pairs)

    return json.loads(line.decode(), object_pairs_hook=without_repeats)


def index(value: Any, count: int) -> int:
    require(type(value) is int and 0 <= value < count, "an index is out of range")
    return int(value)


def number(value: Any) -> Range:
    require(type(value) in (int, float) and isfinite(value), "a finite number is expected")
    return Range.of(float(value))


def limits(lower: Any, upper: Any) -> Range:
    """Return a range that holds all that lies between two limits, either of which may be None."""
    return Range(-inf if lower is None else number(lower).lo, inf if upper is None else number(upper).hi)


def hints(values: Any, most: int) -> list[int]:
    """Return a list of multipliers or factors in units. Whatever integers come of them are sound."""
    require(type(values) is list and len(values) <= most, f"a list of at most {most} numbers is expected")
    return [int(ldexp(value, BITS)) for value in values]


def pattern(columns: Any, count: int) -> list[list[int]]:
    """Return a factor's pattern, having checked that each column lists increasing rows below `count`."""
    require(sum(len(column) ** 2 for column in columns) <= MOST_PRODUCTS, "the factor is too large")
    checked = [[index(row, count) for row in column] for column in columns]
    require(all(column == sorted(set(column)) for column in checked), "a list of the pattern does not increase")
    return checked
