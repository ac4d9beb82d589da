"""Block comments, which MATLAB marks with %{ and %}, and Octave with #{ and #} too."""

import re

from pp_opfbounds.errors import InputError

EMPTIED_LINE = "%\0"
"""This replaces each line of a block comment, so that lines keep their numbers. No text file holds it."""

_MARK = re.compile(r"^[ \t\f\xa0]*+([%#][{}])[ \t]*+$", re.MULTILINE)


def without_block_comments(text: str) -> str:
    """Return the text with its block comments emptied. Refuse one that MATLAB and Octave would end differently."""
    if "%{" not in text and "#{" not in text:
        return text
    marks = list(_MARK.finditer(text))
    in_octave, in_matlab = _closers(marks, "%#"), _closers(marks, "%")
    pieces, position = [], 0
    for mark in marks:
        start = mark.start()
        if start < position or mark[1].endswith("}"):
            continue
        end = in_octave.get(start)
        if end is None or in_matlab.get(start, end) != end:
            # Both would drop the rest of the file, which is hardly what its author meant.
            unclosed = "the file ends inside a block comment"
            mixed = "this block comment mixes % and # marks, so MATLAB and Octave end it on different lines"
            line = text.count("\n", 0, start) + 1
            raise InputError(f"line {line}: {mixed if start in in_matlab else unclosed}")
        pieces += [text[position:start], EMPTIED_LINE, f"\n{EMPTIED_LINE}" * text.count("\n", start, end)]
        position = end
    return "".join(pieces) + text[position:]


def _closers(marks: list[re.Match[str]], signs: str) -> dict[int, int]:
    """Return where each block ends, by where it starts, if only marks with these signs count. Blocks nest."""
    closers, starts = {}, []
    for mark in marks:
        sign, brace = mark[1][0], mark[1][1]
        if sign in signs and brace == "{":
            starts.append(mark.start())
        elif sign in signs and starts:
            closers[starts.pop()] = mark.end()
    return closers
