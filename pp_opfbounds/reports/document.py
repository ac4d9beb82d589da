"""What a report holds, in whichever format it is written."""

import io
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from pp_opfbounds.errors import import_extra

DPI = 160
WIDTH_INCHES = 9


class Picture(NamedTuple):
    """A picture and the sentence below it."""

    caption: str
    png: bytes

    @classmethod
    def of(cls, caption: str, draw: Callable[[Any], object], height: float = 6.5) -> "Picture":
        """Return what `draw` puts on a new figure. pyplot is not involved, so no window opens and none is left."""
        figure = import_extra("matplotlib.figure", "report").Figure((WIDTH_INCHES, height), layout="constrained")
        draw(figure)
        figure.savefig(png := io.BytesIO(), format="png", dpi=DPI, metadata={"Software": None})
        return cls(caption, png.getvalue())


class Table(NamedTuple):
    """A table whose columns have their headings. Its index is not shown."""

    title: str
    frame: pd.DataFrame
    note: str = ""


@dataclass(frozen=True)
class Document:
    """A document has sentences, then pictures, then tables."""

    title: str
    question: str
    answer: list[str]
    """The first sentence is the headline."""
    proved: list[str]
    notes: list[str]
    pictures: list[Picture] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)

    @property
    def sections(self) -> dict[str, list[str]]:
        sections = {"Question": [self.question], "Answer": self.answer, "What is proved": self.proved}
        return sections | ({"Notes": self.notes} if self.notes else {})
