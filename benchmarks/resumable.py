"""The command line of a study that is made of independent events, each of which is kept when it is done."""

import argparse
import json
import logging
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

# What makes one event from a generator and its number; what prints and judges them all; and how many there
# are.
Study = tuple[Callable[..., dict], Callable[[list[dict]], bool], int]


def main(description: str, studies: Mapping[str, Study], folder: str) -> int:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help="default: all")
    parser.add_argument("--count", type=int, help="events in each study")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", type=Path, default=folder)
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(studies):
        parser.error(f"no study {', '.join(sorted(unknown))}")
    logging.disable(logging.WARNING)
    arguments.keep.mkdir(parents=True, exist_ok=True)
    passed = []
    for name in arguments.studies or studies:
        make, judge, count = studies[name]
        paths = [
            arguments.keep / f"{name}-{arguments.seed}-{index}.json"
            for index in range(arguments.count or count)
        ]
        for index, path in enumerate(paths):
            if not path.is_file():
                path.write_text(json.dumps(make(np.random.default_rng([arguments.seed, index]), index)))
        passed.append(judge([json.loads(path.read_text()) for path in paths]))
        print("\nok" if passed[-1] else "\nFAILS")
    return int(not all(passed))
