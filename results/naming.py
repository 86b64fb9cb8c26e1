"""How the outputs name a solute.

In the results a solute is known by the name of its concentration's field. That is the name of its
`[solute.NAME]`. A case without such a table has one solute, which expressions call "c". Its field
is "concentration", and its columns and pictures carry no name. Whatever reads results
leaves it to this module to tell the two kinds apart.
"""

from brinkflow.casefile.outputs import UNNAMED

#: The field of the one solute of a case that names none.
UNNAMED_SOLUTE = UNNAMED[0]


def name_in_case(solute: str) -> str:
    """The name that the case's expressions have for the solute with this field."""
    return "c" if solute == UNNAMED_SOLUTE else solute


def qualified(template: str, solute: str) -> str:
    """The part of a heading, a title or a file's name that says which solute it is of.

    `qualified("-{}", "salt")` is "-salt". For the unnamed solute the part is empty.
    """
    return "" if solute == UNNAMED_SOLUTE else template.format(solute)
