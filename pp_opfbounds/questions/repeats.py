"""How often a sum of stand-ins may be repeated."""

from pp_opfbounds.errors import InputError

_MOST_COPIED_TERMS = 500_000
"""A sum that is combined with a vector is copied into each entry. All copies together may have this many terms."""
FEW = 100
"""This many copies are always allowed, and so are any number of copies of this many terms: both grow linearly."""


def refuse_many_copies(text: str, terms: int, copies: int) -> None:
    """Raise an `InputError` if a sum would be repeated so often that memory grows with the square of the net."""
    if min(terms, copies) > FEW and terms * copies > _MOST_COPIED_TERMS:
        raise InputError(
            f"{text} has {terms:,} terms, and would be repeated in {copies:,} entries. That makes {terms * copies:,} "
            f"terms, but at most {_MOST_COPIED_TERMS:,} are supported. Use a number instead, or fewer elements."
        )
