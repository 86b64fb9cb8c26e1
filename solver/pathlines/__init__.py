"""Pathlines: the ways of the water through a flow that has been solved. Start at `groups.py`."""
