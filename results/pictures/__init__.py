"""Pictures of stored results. Start at `launch.py`."""
