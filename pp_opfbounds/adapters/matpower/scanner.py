"""MATLAB text as tokens, with short cuts through the plain data that makes up most of a case."""

import re
from typing import NamedTuple

import numpy as np

from pp_opfbounds.arrays import Floats
from pp_opfbounds.errors import InputError

MAX_TOKENS = 1_000_000
"""Plain rows of numbers, and lists of names, do not count."""

# Directly after a value, a quote transposes it.
_STRING = r"""(?<![\w.)\]}'"])'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+["]"""
_TOKEN = re.compile(
    rf"""
    (?: [ \t\f\xa0]++ | \.\.\.[^\n]*+\n? | [%\#][^\n]*+ )*+
    (?: (?P<number> (?: \d++ (?: \.(?![*/^.]) \d*+ )? | \.\d++ ) (?: [eEdD][-+]?\d++ )? )
      | (?P<name> [A-Za-z]\w*+ (?: \.[A-Za-z]\w*+ )*+ )
      | (?P<string> {_STRING} )
      | (?P<symbol> \.[*/^'] | [=~<>]= | && | \|\| | [\s\S] | \Z )
    )
    """,
    re.VERBOSE | re.ASCII,
)
_BLOCK_COMMENT_MARK = re.compile(r"^[ \t]*+%([{}])[ \t]*+$", re.MULTILINE)
_PLAIN_ROWS = re.compile(r"((?:[-+0-9.eE \t\n;,]++|%[^\n]*+|[Ii]nf|NaN|nan)*+)(\])?")
_PLAIN_CELL = re.compile(rf"(?:[-+0-9.eE \t\n;,]++|%[^\n]*+|{_STRING})*+(?=\}})")
_COMMENT = re.compile(r"%[^\n]*+")
_EMPTY_ENTRY = re.compile(r",[ \t]*+,")
_ASSIGNMENT = re.compile(r"[ \t]*+=(?!=)")
_CHUNK = 1 << 16


class Token(NamedTuple):
    kind: str
    text: str
    """Empty at the end of the file."""
    start: int
    spaced: bool
    """Whether a space comes before it, which inside brackets may begin a new entry."""

    @property
    def end(self) -> int:
        return self.start + len(self.text)

    def __str__(self) -> str:
        return {"": "the end of the file", "\n": "the end of the line"}.get(self.text, repr(self.text[:40]))


class Scanner:
    def __init__(self, text: str) -> None:
        self._text = _without_block_comments(text) if "%{" in text else text
        self._count = 0
        self._tokenise_until = 0
        self.token = self._previous = Token("symbol", "\n", 0, False)
        self._move_to(0)

    def line(self, position: int | None = None) -> int:
        """The line of a position, by default that of the token last taken."""
        return self._text.count("\n", 0, self._previous.start if position is None else position) + 1

    def take(self) -> Token:
        self._previous = self.token
        self._move_to(self.token.end)
        return self._previous

    def accept(self, *texts: str) -> bool:
        found = self.token.text in texts
        if found:
            self.take()
        return found

    def expect(self, text: str) -> None:
        if (token := self.take()).text != text:
            raise InputError(f"expected {text!r}, but found {token}")

    def take_name(self) -> str:
        if (token := self.take()).kind != "name":
            raise InputError(f"expected a name, but found {token}")
        return token.text

    def space_follows(self) -> bool:
        return self._text.startswith((" ", "\t", "\xa0", "..."), self.token.end)

    def assignment_follows(self) -> bool:
        return _ASSIGNMENT.match(self._text, self.token.end) is not None

    def take_plain_rows(self, width: int | None) -> Floats | None:
        """The next rows of a matrix at once, if they hold `width` numbers each and nothing else.

        Rows that do not are left to the tokens, which can say what is wrong and where. Working in
        chunks keeps one odd row from slowing the whole matrix.
        """
        start = self.token.start
        if start < self._tokenise_until:
            return None
        plain = _PLAIN_ROWS.match(self._text, start, start + _CHUNK)
        assert plain is not None
        end = plain.end(1) if plain[2] else self._text.rfind("\n", start, plain.end(1))
        rows = _numbers(self._text[start:end]) if end > start else None
        if rows is None or width not in (None, rows.shape[1]):
            self._tokenise_until = plain.end(1)
            return None
        self._move_to(end)
        return rows

    def skip_plain_cell(self) -> None:
        """Move to the closing brace, if only numbers and strings come before it."""
        if plain := _PLAIN_CELL.match(self._text, self.token.start):
            self._move_to(plain.end())

    def _move_to(self, position: int) -> None:
        self._count += 1
        if self._count > MAX_TOKENS:
            raise InputError(f"the file has more than {MAX_TOKENS:,} tokens outside plain rows of numbers")
        match = _TOKEN.match(self._text, position)
        assert match is not None
        kind = str(match.lastgroup)
        start = match.start(kind)
        self.token = Token(kind, match[kind], start, start > position)


def _numbers(text: str) -> Floats | None:
    text = _COMMENT.sub("", text)
    if _EMPTY_ENTRY.search(text):
        return None
    text = text.replace(",", " ").replace(";", "\n")
    if not text.strip():
        return None
    try:
        return np.loadtxt(text.split("\n"), ndmin=2, comments=None)
    except ValueError:
        return None


def _without_block_comments(text: str) -> str:
    """Block comments nest. Their lines stay, to be counted."""
    pieces = []
    depth = position = 0
    for mark in _BLOCK_COMMENT_MARK.finditer(text):
        before = text[position : mark.start()]
        pieces.append("\n" * before.count("\n") if depth else before)
        depth = depth + 1 if mark[1] == "{" else max(depth - 1, 0)
        position = mark.end()
    if depth:
        # MATLAB would drop the rest of the file in silence, which is hardly what its author meant.
        line = text.count("\n", 0, position) + 1
        raise InputError(f"line {line}: the file ends inside a block comment")
    return "".join(pieces) + text[position:]
