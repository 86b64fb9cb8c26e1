"""[accuracy]: rounds of solving, estimating and refining, until the results meet a tolerance.

Start at `rounds.py`.
"""
