"""What a comparison of stand-ins gives."""

from dataclasses import dataclass
from typing import NoReturn

import pandas as pd

from pp_opfbounds.arrays import Floats
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.rows import Sums
from pp_opfbounds.questions.layout import Layout


@dataclass(frozen=True, eq=False, repr=False)
class Constraint:
    """A limit on results, made by comparing stand-ins. It belongs into `subject_to=`."""

    layout: Layout
    sums: Sums
    lower: Floats
    upper: Floats
    index: pd.Index | None
    text: str

    def __bool__(self) -> NoReturn:
        raise InputError(
            f"{self.text} is neither true nor false before the net is solved. "
            "Write a range such as 0 <= x <= 1 as two constraints, and list constraints instead of joining them."
        )

    def __repr__(self) -> str:
        return f"<constraint {self.text}>"
