"""The cost of five solutes in a decay chain, over that of one, on the lake. Runs alternate."""

import statistics

from common import LAKE, brinkflow, table

DISC = "(x - 0.1)**2 + (y - 0.7)**2 < 0.1**2"
RATES = (0.5, 0.4, 0.3, 0.2, 0.1)
ONE = ("region.lake.decay=0.5", "region.aquifer.decay=0.5")
CHAIN = (
    "transport={}",
    f"solute.c0={{initial='{DISC}', solute_source='-{RATES[0]} * c0'}}",
    *(
        f"solute.c{i}.solute_source={RATES[i - 1]} * c{i - 1} - {RATES[i]} * c{i}"
        for i in range(1, 5)
    ),
)


def cost(pairs, measure):
    """The median of a measure for one solute, and the median ratio of five solutes to one."""
    of_one = statistics.median(measure(one) for one, _ in pairs)
    ratio = statistics.median(measure(five) / measure(one) for one, five in pairs)
    return of_one, ratio


def main(rounds=3):
    row = table(
        "Lake",
        "Steps",
        "Set-ups",
        "One, s",
        "Five over one",
        "Transport alone",
        "One, GiB",
        "Five over one",
    )
    for name, sets in (
        ("64 x 64", ()),
        ("128 x 128", ("mesh.parameters.n=128",)),
        ("64 x 64, step 0.05", ("time.step=0.05",)),
        ("64 x 64, step 0.005", ("time.step=0.005",)),
    ):
        pairs = [[brinkflow(LAKE, *sets, *each) for each in (ONE, CHAIN)] for _ in range(rounds)]
        steps = " / ".join(str(run["transport"]["steps"]) for run in pairs[0])
        setups = " / ".join(str(run["transport"]["setups"]) for run in pairs[0])
        seconds, seconds_ratio = cost(pairs, lambda run: run["seconds"]["total"])
        _, transport_ratio = cost(pairs, lambda run: run["seconds"]["transport"])
        memory, memory_ratio = cost(pairs, lambda run: run["memory"])
        row(name, steps, setups, seconds, seconds_ratio, transport_ratio, memory, memory_ratio)


if __name__ == "__main__":
    main()
