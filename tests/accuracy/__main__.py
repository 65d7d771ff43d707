"""Prints each case that is not right, and a summary by kind. Exits with 1 if any is wrong or crashes."""

import argparse
import os
import time
from collections import Counter, defaultdict

from tests.accuracy.problems import KINDS, draw, kind_of
from tests.accuracy.truth import find_truth


def _arguments():
    parser = argparse.ArgumentParser(prog="python -m tests.accuracy", description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("last", type=int, nargs="?", default=199, help="the last seed, included")
    parser.add_argument("--cache", help="a folder that keeps the references between runs")
    parser.add_argument("--kind", choices=KINDS)
    parser.add_argument("--only", help="seeds, separated by commas, to run in place of the range")
    parser.add_argument("--references-only", action="store_true", help="fill the cache, and do not call the library")
    parser.add_argument(
        "--training", action="store_true", help="run a training loop for each seed, and judge its steps"
    )
    return parser.parse_args()


def _seeds(arguments):
    return map(int, arguments.only.split(",")) if arguments.only else range(arguments.first, arguments.last + 1)


def _cases(arguments):
    for seed in _seeds(arguments):
        if arguments.kind in (None, kind_of(seed)) and (problem := draw(seed)):
            yield problem, find_truth(problem, arguments.cache)


def _fill_cache(arguments):
    counts = Counter()
    for problem, truth in _cases(arguments):
        counts[truth.is_certified] += 1
        if not truth.is_certified:
            print(f"{problem} | uncertified: off by {truth.optimality_error:.1e}", flush=True)
        if counts.total() % 100 == 0:
            print(f"{counts.total()} references after {time.process_time():.0f} s", flush=True)
    print(f"{counts[True]} certified, {counts[False]} not, in {time.process_time():.0f} s")
    return 0


def _sweep(arguments):
    # Filling the cache needs no torch, which is slow to import.
    from tests.accuracy.judge import STATUSES, judge

    tallies = defaultdict(Counter)
    faults = Counter()
    for problem, truth in _cases(arguments):
        verdict = judge(problem, truth)
        if verdict.status != "right" or arguments.only:
            print(f"{problem} | {verdict}", flush=True)
        faults.update(list(verdict.faults))
        for kind in (problem.kind, "all"):
            tallies[kind].update({verdict.status: 1, "iterations": sum(verdict.n_iter), "seconds": verdict.seconds})
    columns = (*STATUSES, "iterations", "seconds")
    print(f"\n{'kind':12}" + "".join(f"{column:>12}" for column in columns))
    for kind in (*KINDS, "all"):
        if kind in tallies:
            print(f"{kind:12}" + "".join(f"{round(tallies[kind][column], 1):12}" for column in columns))
    print("wrong outputs:", ", ".join(f"{name} {count}" for name, count in faults.most_common()) or "none")
    return int(tallies["all"]["wrong"] + tallies["all"]["crashed"] > 0)


def _train(arguments):
    from tests.accuracy.training import draw_loop, judge_loop

    tally = Counter()
    for seed in _seeds(arguments):
        loop = draw_loop(seed, has_real_data="TORCHOT_DATA" in os.environ)
        for step, verdict in judge_loop(loop):
            tally[verdict.status] += 1
            if verdict.status != "right" or arguments.only:
                print(f"{loop} | step {step} | {verdict}", flush=True)
    print(", ".join(f"{count} steps {status}" for status, count in tally.items()))
    return int(tally["wrong"] > 0)


if __name__ == "__main__":
    arguments = _arguments()
    if arguments.training:
        raise SystemExit(_train(arguments))
    raise SystemExit(_fill_cache(arguments) if arguments.references_only else _sweep(arguments))
