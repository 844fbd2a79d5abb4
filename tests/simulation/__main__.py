"""Runs seeds of the simulation, and tells the story of each that fails."""

import argparse
import gc
import hashlib
import sys

from . import story
from .run import simulate


def parse_arguments():
    parser = argparse.ArgumentParser("python -m tests.simulation", description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=100, help="the number of seeds")
    parser.add_argument("--workers", type=int, help="run each seed on this many worker ranks")
    parser.add_argument("--story", action="store_true", help="tell all that happens in each seed")
    parser.add_argument("--fail-fast", action="store_true", help="stop at the first failure")
    return parser.parse_args()


def replay_command(seed, args):
    options = [f"--workers {args.workers}"] if args.workers else []
    return " ".join([f"python -m tests.simulation --first {seed} --count 1 --story", *options])


def main():
    args = parse_arguments()
    digest = hashlib.sha256()
    passed = failed = 0
    gc.freeze()
    for seed in range(args.first, args.first + args.count):
        outcome = simulate(seed, args.workers)
        digest.update(outcome.digest)
        if outcome.failure is not None or args.story:
            print(story.tell(outcome, whole=args.story))
        if outcome.failure is None:
            passed += 1
        else:
            failed += 1
            print(f"replay it with: {replay_command(seed, args)}\n", flush=True)
            if args.fail_fast:
                break
    print(f"{passed} of {passed + failed} seeds passed, digest {digest.hexdigest()[:32]}")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
