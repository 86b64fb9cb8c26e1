"""Finds the reported numbers that a front, far thinner than its cells, may have spoilt.

It only raises doubts, from the solution at hand. `app/resolution.py` settles them.
"""
