"""The solutes and the flow in time, and steady states. Start at `transient.py`."""
