"""The solute in time: schemes, the clock and the error control. Start at `solute.py`."""
