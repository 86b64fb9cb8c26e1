"""The report of stored results, as one HTML file. Start at `write.py`."""
