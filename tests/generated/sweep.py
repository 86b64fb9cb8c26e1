"""Judges the cases of a range of seeds, and saves those that break a law.

python tests/generated/sweep.py FIRST COUNT --output DIR
"""

import argparse
import shutil
import sys
import tempfile
import time
import traceback
from dataclasses import dataclass
from pathlib import Path

import brinkflow  # noqa: F401  It must come before NumPy.

# isort: split
import laws
import runs
from draft import Dice
from draw import draw
from saving import save


@dataclass
class Finding:
    """`cases` are the one drawn, and those that the law made of it, by name."""

    seed: int
    law: str
    text: str
    cases: dict

    def __str__(self):
        return f"seed {self.seed}: {self.law}: {' '.join(self.text.split())}"

    def save(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        for name, case in self.cases.items():
            suffix = "" if name == "case" else f"-{name}"
            save(case, folder / f"{self.seed}{suffix}.toml", str(self))


def _findings(trial, law, name=""):
    try:
        trial.obeys(law)
    except Exception as error:
        text = str(error) if isinstance(error, laws.Broken) else traceback.format_exc(-2)
        return [
            Finding(trial.draft.seed, name or law.__name__, text, {"case": trial.case} | trial.made)
        ]
    return []


def judge(trial, names=()):
    """The findings under these laws; by default under one that the seed draws, or under two if
    the case is cheap.
    """
    if found := _findings(trial, laws.sound):
        return found
    choices, dice = laws.applicable(trial), Dice(trial.draft.seed, 1000)
    drawn = [dice.pick(*choices) for _ in range(1 if "in time" in trial.traits else 2)]
    if names:
        drawn = [law for law in choices if law.__name__ in names or "all" in names]
    return [finding for law in dict.fromkeys(drawn) for finding in _findings(trial, law)]


def judge_on_two_ranks(trials):
    """The trials must have been judged. All go into one launch."""
    trials = [trial for trial in trials if trial.base]
    paths = [save(trial.case, trial.folder / f"ranks-{trial.draft.seed}.toml") for trial in trials]
    for trial, run in zip(trials, runs.run_on_two_ranks(paths), strict=True):
        yield from _findings(trial, lambda trial, run=run: laws.ranks(trial, run), "ranks")


def sweep(seeds, folder, names=(), ranks_every=0):
    """Yields the findings. Each seed that `ranks_every` divides also runs on two ranks."""
    kept = []
    for seed in seeds:
        trial = laws.Trial(draw(seed), folder / str(seed))
        trial.folder.mkdir()
        yield from judge(trial, names)
        if ranks_every and seed % ranks_every == 0:
            kept.append(trial)
        else:
            shutil.rmtree(trial.folder)
    yield from judge_on_two_ranks(kept)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("count", type=int, help="the number of seeds")
    parser.add_argument("--output", type=Path, required=True, help="for the cases that fail")
    parser.add_argument("--laws", nargs="+", default=(), help="these laws, or 'all' [as drawn]")
    parser.add_argument("--ranks-every", type=int, default=10, help="0 for no two-rank runs [10]")
    options = parser.parse_args()
    seeds, failed = range(options.first, options.first + options.count), set()
    with tempfile.TemporaryDirectory() as folder:
        for finding in sweep(seeds, Path(folder), options.laws, options.ranks_every):
            print(finding, flush=True)
            finding.save(options.output)
            failed.add(finding.seed)
    print(
        f"{len(failed)} of {len(seeds)} cases failed, in {time.process_time():.0f} s of CPU time."
    )
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
