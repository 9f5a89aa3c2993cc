"""Try the error controller on random hard cases, against all pairs.

    python scripts/studies/error_check.py errors --draws 1000    what the check lets through
    python scripts/studies/error_check.py cost --draws 100       the time beside that of Direct

On clouds small enough for a reference, the controller would answer most hard cases by all pairs.
So `errors` forbids that, and every draw tries an approximation. `cost` changes nothing.
"""

import argparse
import collections
import statistics
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))

import draws

import torchmv as mv


def errors(seeds):
    tallies, worst = collections.defaultdict(collections.Counter), 0.0
    for seed in seeds:
        case = draws.case(seed)
        try:
            with draws.without_all_pairs():
                result = case.run()
        except ValueError as refusal:
            print(case.name, f"refused: {refusal}", sep="; ", flush=True)
            continue
        error, loss = case.errors(result.field)
        excess, lost = error / case.tol, loss / max(0.05, 5 * case.tol)
        faults = {
            "needless warning": result.warned and max(excess, lost) <= 1,
            "silent above tol": not result.warned and excess > 1,
            "silent above 2 tol": not result.warned and excess > 2,
            "silently lost": not result.warned and lost > 2,
        }
        events = {"draws": 1, "large": case.y.shape[-2] > draws.SAMPLED, "warned": result.warned}
        events |= faults
        for name in (case.method, "all"):
            tallies[name].update({event: int(happened) for event, happened in events.items()})
        worst = max(worst, 0 if result.warned else excess)
        if found := [fault for fault, happened in faults.items() if happened]:
            print(case.name, f"{excess:.2f} tol, {loss:.2g} of E|k|", *found, sep="; ", flush=True)
        if seed % 50 == 49:
            print(f"Done up to seed {seed}: {dict(tallies['all'])}", file=sys.stderr)
    print("\n| method | " + " | ".join(events) + " |\n" + "| --- " * (len(events) + 1) + "|")
    for name in sorted(tallies):
        print(f"| {name} | " + " | ".join(str(tallies[name][event]) for event in events) + " |")
    print(f"\nThe largest error without a warning is {worst:.2f} tol.")
    return tallies["all"]["silent above 2 tol"] + tallies["all"]["silently lost"]


def seconds(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def ratio_to_direct(case):
    """Of the best of three times each. A first call builds and loads things."""
    law, direct = mv.Law(case.y, case.weights), mv.Direct(case.kernel)
    jobs = case.run, lambda: direct(case.x, law, case.values)
    ours, theirs = zip(*([seconds(job) for job in jobs] for _ in range(3)), strict=True)
    return min(ours) / min(theirs)


def cost(seeds):
    ratios = []
    for seed in seeds:
        case = draws.case(seed, count=[300, 1000, 2000, 4000][seed % 4])
        if case.method == "fixed basis":
            continue
        ratios.append(ratio := ratio_to_direct(case))
        if ratio > 1.5:
            print(f"{case.name}: {ratio:.2f} times Direct", flush=True)
    middle, worst = statistics.median(ratios), max(ratios)
    print(
        f"{len(ratios)} calls take {middle:.2f} times Direct in the median, {worst:.2f} at worst."
    )
    return worst > 2


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=["errors", "cost"])
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options = parser.parse_args()
    study = {"errors": errors, "cost": cost}[options.study]
    sys.exit(bool(study(range(options.first, options.first + options.draws))))
