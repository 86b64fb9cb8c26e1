"""Runs CASE into FOLDER with overrides, and stops it at its first frame after the start."""

import contextlib
import sys

import brinkflow
from brinkflow.casefile.load import read_case
from brinkflow.results.recorder import Recorder

add = Recorder.add_frame


def add_frame(self, observation):
    add(self, observation)
    if observation.time:
        raise brinkflow.BrinkflowError


Recorder.add_frame = add_frame
with contextlib.suppress(brinkflow.BrinkflowError):
    brinkflow.run(read_case(sys.argv[1], sys.argv[3:]), sys.argv[2])
