"""The Brinkman-Darcy flow. Start at `solve.py`."""
