"""MATLAB text as tokens, with short cuts through the plain data that makes up most of a case.

Text that only one of MATLAB and Octave runs is read as that one does. Text that they read differently is refused.
"""

import re
from typing import NamedTuple

import numpy as np

from pp_opfbounds.adapters.matpower.comments import EMPTIED_LINE, without_block_comments
from pp_opfbounds.arrays import Floats
from pp_opfbounds.errors import InputError

MAX_TOKENS = 1_000_000
"""The limit on a file's tokens, which are slow to read. Plain rows of numbers, and lists of names, do not count."""

BLOCKS = ("if", "for", "parfor", "while", "switch", "try", "function", "spmd", "unwind_protect")
ENDS = ("end", "end_try_catch", "end_unwind_protect", *(f"end{block}" for block in BLOCKS))
KEYWORDS = {*BLOCKS, *ENDS, "elseif", "else", "case", "otherwise", "catch", "do", "until", "unwind_protect_cleanup"}
SEPARATORS = (";", ",", "\n")

_SPACE = r"[ \t\f\xa0]"
_LINE_COMMENT = r"[%\#](?!\{[ \t]*+(?:\n|\Z))[^\n]*+"
"""A comment to the end of its line, but not a lone %{ or #{. Those that are left follow code, and are refused."""
_TOKEN = re.compile(
    rf"""
    (?: {_SPACE}++ | {_LINE_COMMENT} | \.\.\.[^\n]*+\n? (?: {_SPACE}*+ {_LINE_COMMENT} \n )*+ )*+
    (?: (?P<number> (?: \d++ (?: \.(?![*/^.]) \d*+ )? | \.\d++ ) (?: [eEdD][-+]?\d++ )? )
      | (?P<name> [A-Za-z_]\w*+ (?: \.[A-Za-z]\w*+ )*+ )
      | (?P<symbol> \.[*/^'] | [=~<>]= | && | \|\| | [\s\S] | \Z )
    )
    """,
    re.VERBOSE | re.ASCII,
)
_COMMENTED_LINE = re.compile(rf"\n{_SPACE}*+(?!{EMPTIED_LINE})%[^\n]*+\n")
"""A line that holds only a comment. It is looked for within what a continuation skips."""
_SINGLE_QUOTED = re.compile(r"'(?:[^'\n]|'')*+'")
# Only Octave has backslash escapes. A reading that leaves a word directly after the string would not run.
_DOUBLE_QUOTED_IN_MATLAB = re.compile(r'"(?:[^"\n]|"")*+"(?![\w\\])')
_DOUBLE_QUOTED_IN_OCTAVE = re.compile(r'"(?:[^"\\\n]|""|\\.)*+"(?![\w\\])')
_INCREMENTS = {True: re.compile(r"(?:\+\+|--)(?!\.?\d)"), False: re.compile(r"(?:\+\+|--)(?![-+]|\.?\d)")}
"""Two signs that may touch a variable, by whether a value comes before them."""
_COMMAND = re.compile(rf"{_SPACE}*+\.\.\.|{_SPACE}++(?:[\w'\"]|(?![=(,;%#])[^\w\s]++(?!\s))")
"""What makes the name before it a command: a word, or an operator with no space after it."""
_PLAIN_WORDS = re.compile(r"""(?:[-\w \t:/=]|\.(?!\.\.)|'[^'\n]*+'|"[^"\\\n]*+")*+(?=[\n;,%#]|\Z)""")
_PLAIN_ROWS = re.compile(rf"((?:[-+0-9.eE \t\n;,]++|{_LINE_COMMENT}|[Ii]nf|NaN|nan)*+)(\])?")
_PLAIN_CELL = re.compile(
    rf"""
    (?: [0-9eE \t\n;,]++ | [-+](?![-+]) | \.\.\.[^\n]*+ | \. | {_LINE_COMMENT}
      | (?<![\w.'"]) {_SINGLE_QUOTED.pattern} | "[^"\\\n]*+"
    )*+ (?=\}})
    """,
    re.VERBOSE,
)
_COMMENT = re.compile(_LINE_COMMENT)
_IDLE_LINES = re.compile(rf"(?:\n{_SPACE}*+(?:{_LINE_COMMENT})?+(?=\n))++")
_EMPTY_ENTRY = re.compile(r",[ \t]*+,")
_ASSIGNMENT = re.compile(r"[ \t]*+=(?!=)")
_EMPTY_BRACKETS = re.compile(rf"\[[\s;]*+\]{_SPACE}*+(?:[\n;,%#]|\Z)")
_CHUNK = 1 << 16
"""How many characters of plain rows are read at once."""


class Token(NamedTuple):
    """A number, a name, a string or a symbol, and where it starts in the text."""

    kind: str
    text: str
    """The token as written, which is empty at the end of the file."""
    start: int
    spaced: bool
    """Whether a space comes before it, which inside brackets may begin a new entry."""

    @property
    def end(self) -> int:
        return self.start + len(self.text)

    def __str__(self) -> str:
        return {"": "the end of the file", "\n": "the end of the line"}.get(self.text, repr(self.text[:40]))


class Scanner:
    """Reads a text one token ahead, and keeps track of the open brackets."""

    def __init__(self, text: str) -> None:
        self._text = without_block_comments(text)
        self._brackets: list[str] = []
        self._follows_value = False
        self._count = 0
        self._tokenise_until = 0
        self.token = self._previous = Token("symbol", "\n", -1, False)
        """The next token. The first is made up, so that an error in the text comes from `take`, with its line."""

    def line(self, position: int | None = None) -> int:
        """Return the line of a position, by default that of the token last taken."""
        return self._text.count("\n", 0, max(self._previous.start, 0) if position is None else position) + 1

    @property
    def keyword(self) -> str:
        """The next token if it is a keyword, and else "". A field's name or a subscript is no keyword."""
        is_keyword = self.token.text in KEYWORDS and not self._brackets and self._previous.text != "."
        return self.token.text if is_keyword else ""

    def take(self) -> Token:
        token = self.token
        self._follows_value = (token.kind != "symbol" and not self.keyword) or token.text in ("'", ".'")
        if token.text in ("(", "[", "{"):
            self._brackets.append("@" if self._previous.text == "@" else token.text)
        elif token.text in (")", "]", "}") and self._brackets:
            self._follows_value = self._brackets.pop() != "@"
        self._previous = token
        self._move_to(token.end)
        return token

    def accept(self, *texts: str) -> bool:
        """Take the next token if it is one of these, and return whether it was."""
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
        if self._text.startswith("...", self.token.end):
            raise self._ambiguous(self.token, "a sign directly before '...'", "Put it on the next line")
        return self._text.startswith((" ", "\t", "\f", "\xa0"), self.token.end)

    def assignment_follows(self) -> bool:
        return _ASSIGNMENT.match(self._text, self.token.end) is not None

    def empty_brackets_follow(self) -> bool:
        """Return whether a literal [] follows. Only that deletes entries: an expression that is empty does not."""
        return _EMPTY_BRACKETS.match(self._text, self.token.start) is not None

    def take_plain_rows(self, width: int | None) -> Floats | None:
        """Take the next rows of a matrix at once, if they hold `width` numbers each and nothing else.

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
        self._follows_value = False
        self._move_to(end)
        return rows

    def skip_idle_lines(self) -> None:
        """At the end of a line, move on past the lines that hold at most a comment. PGLib's files have thousands."""
        if idle := _IDLE_LINES.match(self._text, self.token.start):
            self._move_to(idle.end())

    def skip_plain_cell(self) -> None:
        """Move to the closing brace, if only numbers and strings come before it."""
        if plain := _PLAIN_CELL.match(self._text, self.token.start):
            self._move_to(plain.end())

    def skip(self) -> None:
        """Pass a token of code that does not run, or a whole command such as `disp the end`, whose words are text."""
        token, previous = self.token, self._previous.text
        begins_statement = not self._brackets and previous in (*SEPARATORS, "else", "try", "otherwise", "do")
        is_command = token.kind == "name" and not self.keyword and _COMMAND.match(self._text, token.end)
        if begins_statement and (is_command or token.text == "!"):
            self._previous = token
            if not (is_command and (words := _PLAIN_WORDS.match(self._text, token.end))):
                raise InputError(f"the command {token} is not supported, even where it does not run")
            self._move_to(words.end())
        elif self.take().text == "\\" and self.token.text == "\n":
            raise self._ambiguous(token, "a backslash at the end of a line", "Use '...'")

    def _move_to(self, position: int) -> None:
        self._count += 1
        if self._count > MAX_TOKENS:
            raise InputError(f"the file has more than {MAX_TOKENS:,} tokens outside plain rows of numbers")
        match = _TOKEN.match(self._text, position)
        assert match is not None
        kind = str(match.lastgroup)
        start = match.start(kind)
        token = Token(kind, match[kind], start, start > position)
        if token.text in ("%", "#"):
            raise self._ambiguous(token, f"{token.text}{{ after code", "Put it on a line of its own")
        if token.text in ("+", "-") and _INCREMENTS[self._follows_value].match(self._text, start):
            raise self._ambiguous(token, 2 * token.text, "Put a space between the signs, or write the sum out")
        if token.spaced and _COMMENTED_LINE.search(self._text, position, start) and self._line_end_would_matter(token):
            raise self._ambiguous(token, "a comment line after '...'", "Begin the comment with '...' too")
        begins_entry = token.spaced and self._brackets[-1:] in (["["], ["{"])
        if token.text == '"' or (token.text == "'" and (begins_entry or not self._follows_value)):
            token = self._string(token)
        self.token = token

    def _line_end_would_matter(self, following: Token) -> bool:
        """Return whether a comment line after '...' changes the meaning here.

        Octave continues a statement past such a line, where MATLAB ends the row or the statement.
        """
        bracket = self._brackets[-1] if self._brackets else ""
        if bracket not in ("", "[") or following.text in (";", "\n", "]", ""):
            return False
        return self._follows_value or (bracket == "[" and self._previous.text == ",")

    def _string(self, quote: Token) -> Token:
        patterns = [_SINGLE_QUOTED] if quote.text == "'" else [_DOUBLE_QUOTED_IN_MATLAB, _DOUBLE_QUOTED_IN_OCTAVE]
        readings = {match[0] for pattern in patterns if (match := pattern.match(self._text, quote.start))}
        if len(readings) > 1:
            raise self._ambiguous(quote, 'a string with \\"', "Use single quotes")
        if not readings:
            self._previous = quote
            raise InputError("a string is not closed on its line")
        return quote._replace(kind="string", text=readings.pop())

    def _ambiguous(self, token: Token, what: str, remedy: str) -> InputError:
        self._previous = token
        return InputError(f"MATLAB and Octave read {what} differently. {remedy}")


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
