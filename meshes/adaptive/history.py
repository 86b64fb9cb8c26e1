"""The marks of a round as JSON, from which the round can be made again."""

import base64
import zlib
from typing import Any

import numpy as np

from brinkflow.core.arrays import Ints
from brinkflow.core.errors import InputError

#: `cells`, the number before the round; and `marks`, a byte for each in the order of output files,
#: compressed by zlib and written in Base64.
Round = dict[str, Any]


def round_of(marks: Ints) -> Round:
    """The record of a round with these marks on all cells."""
    packed = zlib.compress(marks.astype(np.uint8).tobytes())
    return {"cells": len(marks), "marks": base64.b64encode(packed).decode()}


def marks_of(record: Round, cells: int) -> Ints:
    """The marks in a record, which must be that of a mesh of so many cells."""
    try:
        unpacked = zlib.decompressobj().decompress(base64.b64decode(record["marks"]), cells + 1)
    except (KeyError, TypeError, ValueError, zlib.error):
        unpacked = b""
    if len(unpacked) != cells:
        raise InputError(
            "the stored rounds of refinement are damaged, or belong to another mesh. Leave out "
            "--restart, to refine anew.",
            "mesh",
        )
    return np.frombuffer(unpacked, np.uint8)
