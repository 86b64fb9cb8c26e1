"""The time of a step on the 64 x 64 lake when its inflow varies, beside that in a steady flow.

The two kinds of run alternate. A step's time is found from the difference between a whole run and
a run of a single step.
"""

import statistics

from common import LAKE, brinkflow, table

#: With the first, each flow is a superposition of two. The second changes the inflow's shape, so
#: each flow must be solved.
INFLOWS = {"rises and falls": "sin(t)", "a travelling wave": "sin(t + 3 * y)"}


def per_step(*sets):
    """The seconds that one step takes, with these overrides."""

    def solving_seconds(run):
        return run["seconds"]["flow"] + run["seconds"]["transport"]

    one_step = brinkflow(LAKE, *sets, "time.end=0.01", "time.step=0.01")
    whole = brinkflow(LAKE, *sets, "time.end=4", "output.times=[4]")
    return (solving_seconds(whole) - solving_seconds(one_step)) / (whole["transport"]["steps"] - 1)


def main(rounds=3):
    row = table("Steps", "Inflow", "Steady, ms", "New flow, ms", "Ratio")
    for name, sets in (
        ("adaptive", ()),
        ("0.05", ("time.step=0.05",)),
        (
            "0.02, Euler, no limiter",
            ("time.step=0.02", "time.scheme=euler", "transport.limiter=false"),
        ),
    ):
        for inflow, data in INFLOWS.items():
            varying = f"boundary.inlet.velocity=['y * (1.5 - y) / 5 * (1 + {data} / 2)', 0]"
            pairs = [(per_step(*sets), per_step(*sets, varying)) for _ in range(rounds)]
            steady_ms = 1e3 * statistics.median(steady for steady, _ in pairs)
            varying_ms = 1e3 * statistics.median(varying for _, varying in pairs)
            ratio = statistics.median(varying / steady for steady, varying in pairs)
            row(name, inflow, steady_ms, varying_ms, ratio)


if __name__ == "__main__":
    main()
