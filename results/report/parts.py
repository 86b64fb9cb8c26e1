"""The pieces of which the page is made. All their texts are plain; the template escapes them."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Value:
    """A result, as it is written.

    Attributes:
        error: What follows "±"; "" if it is not known.
        remarks: Short lines under it.
        is_words: Whether the `text` is no number.
        bar: In a budget, its share of the largest term.
    """

    text: str
    error: str = ""
    unit: str = ""
    remarks: tuple[str, ...] = ()
    is_words: bool = False
    bar: float = 0.0


@dataclass(frozen=True)
class Table:
    """A table whose first column names its rows. `total` is a last row."""

    title: str
    headings: list[str]
    rows: list[list[str | Value]]
    note: str = ""
    total: list[str | Value] = field(default_factory=list)


@dataclass(frozen=True)
class Card:
    """A main answer, with its figures by their names.

    Attributes:
        tone: "good", "bad" or "doubtful", for the colour of the `status`; "" for none.
    """

    title: str
    figures: list[tuple[str, Value]]
    status: str = ""
    tone: str = ""
