"""The formats of users' data files. `kinds.py` tells them apart; `tables.py` splits text."""
