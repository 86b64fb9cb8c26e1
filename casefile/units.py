"""The units of time that users may name."""

#: The length of each. The year is Julian.
SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "year": 365.25 * 86400}
