"""Run torchmv and its peers in turn, check that they agree, and print the ratios.

It needs the `peers` extra, and a machine with nothing else to do.
"""

import argparse

import fields
import scaling
import solvers
import training
from timing import machine

PARTS = {
    "peers": [solvers.against_peers],
    "fields": [fields.against_all_pairs],
    "growth": [fields.growth],
    "training": [training.against_torchsde, training.recomputation],
    "threads": [scaling.threads],
    "start": [scaling.start_up],
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--rounds", type=int, default=5, help="timed runs of each contender")
    options = parser.parse_args()
    print(machine())
    for part in options.only:
        for benchmark in PARTS[part]:
            benchmark(options.rounds)


if __name__ == "__main__":
    main()
