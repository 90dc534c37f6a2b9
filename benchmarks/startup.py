"""The wait before the first draw, against the first release. It needs a git checkout.

Any arguments name further models: files whose `build()` gives a model and its arguments.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from .fresh import in_fresh_process
from .peers import WORKLOADS
from .scoring import DOCS, figure, publish, table

RELEASE, SEEDS = "8c0e426", range(5)
HEADER = ["", "set-up and warm-up, s", RELEASE, "sooner by"]


def unpack_release(folder):
    archive = subprocess.check_output(
        ["git", "archive", RELEASE, "pyro_pathspace"], cwd=DOCS.parent
    )
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)


def of_workloads(release):
    rows, ratios = [], []
    for name in WORKLOADS:
        runs = [
            [in_fresh_process("stages", name, seed, package=at)[0] for at in (None, release)]
            for seed in SEEDS
        ]
        waits, wholes = np.median(runs, 0)[:, 0], np.median(np.sum(runs, -1), 0)
        ratios.append([waits[1] / waits[0], wholes[1] / wholes[0]])
        of_waits, of_wholes = (f"{figure(ratio)}×" for ratio in ratios[-1])
        rows.append([f"`{name}`", *waits, of_waits, *wholes, of_wholes])
        print(*rows[-1], flush=True)
    first, second = map(mean_of, zip(*ratios, strict=True))
    rows.append(["**geometric mean**", "", "", first, "", "", second])
    publish("startup", table([*HEADER, "fit and summary, s", RELEASE, "sooner by"], rows))
    return [of_waits for of_waits, _ in ratios]


def of_files(release, sources, others):
    """A model on which the release raises an error is left out."""
    rows, ratios = [], []
    for source in sources:
        try:
            theirs = in_fresh_process("wait", source, SEEDS[0], package=release)[0]
        except subprocess.CalledProcessError:
            continue
        ours = in_fresh_process("wait", source, SEEDS[0])[0]
        ratios.append(theirs / ours)
        name = Path(source).name.replace(".py", "")
        rows.append([f"`{name}`", ours, theirs, f"{figure(ratios[-1])}×"])
        print(*rows[-1], flush=True)
    rows.append(["**geometric mean**", "", "", mean_of(ratios)])
    rows.append(["**with the models above**", "", "", mean_of([*ratios, *others])])
    publish("startup elsewhere", table(HEADER, rows))


def mean_of(ratios):
    return f"**{figure(np.exp(np.log(ratios).mean()))}×**"


def main(sources):
    with tempfile.TemporaryDirectory() as release:
        unpack_release(release)
        ratios = of_workloads(release)
        if sources:
            of_files(release, sources, ratios)


if __name__ == "__main__":
    main(sys.argv[1:])
