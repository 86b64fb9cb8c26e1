"""A step with a new flow beside one with a steady flow, on the 64 x 64 lake. They take turns.

A step's time is the difference between a whole run and one of a single step.
"""

import statistics

from common import LAKE, brinkflow, table

#: The first gives blends of two flows. The second changes its shape, so each flow is solved.
INFLOWS = {"rises and falls": "sin(t)", "a travelling wave": "sin(t + 3 * y)"}


def per_step(*sets):
    one = brinkflow(LAKE, *sets, "time.end=0.01", "time.step=0.01")
    run = brinkflow(LAKE, *sets, "time.end=4", "output.times=[4]")
    seconds = [each["seconds"]["flow"] + each["seconds"]["transport"] for each in (one, run)]
    return (seconds[1] - seconds[0]) / (run["transport"]["steps"] - 1)


def main(rounds=3):
    row = table("Steps", "Inflow", "Steady, ms", "New flow, ms", "Ratio")
    for name, sets in (
        ("chosen", ()),
        ("0.05", ("time.step=0.05",)),
        (
            "0.02, Euler, no limiter",
            ("time.step=0.02", "time.scheme=euler", "transport.limiter=false"),
        ),
    ):
        for inflow, data in INFLOWS.items():
            new = f"boundary.inlet.velocity=['y * (1.5 - y) / 5 * (1 + {data} / 2)', 0]"
            pairs = [(per_step(*sets), per_step(*sets, new)) for _ in range(rounds)]
            times = (1e3 * statistics.median(each) for each in zip(*pairs, strict=True))
            row(name, inflow, *times, statistics.median(new / steady for steady, new in pairs))


if __name__ == "__main__":
    main()
