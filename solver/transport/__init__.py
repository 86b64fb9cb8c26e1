"""The solute in space: its operator, its data, one implicit stage, and the limiter."""
