"""The wait before the first draw, against the first release. It needs a git checkout."""

import subprocess
import tempfile

import numpy as np

from .fresh import in_fresh_process
from .peers import WORKLOADS
from .scoring import DOCS, SEEDS, figure, publish, table

RELEASE = "8c0e426"


def unpack_release(folder):
    archive = subprocess.check_output(
        ["git", "archive", RELEASE, "pyro_pathspace"], cwd=DOCS.parent
    )
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)


def main():
    rows, ratios = [], []
    with tempfile.TemporaryDirectory() as release:
        unpack_release(release)
        for name in WORKLOADS:
            seeds = SEEDS if name == "sp500" else SEEDS[:1]
            runs = [
                [in_fresh_process("stages", name, seed, package=at)[0] for at in (None, release)]
                for seed in seeds
            ]
            waits, wholes = np.median(runs, 0)[:, 0], np.median(np.sum(runs, -1), 0)
            ratios.append([waits[1] / waits[0], wholes[1] / wholes[0]])
            of_waits, of_wholes = (f"{figure(ratio)}×" for ratio in ratios[-1])
            rows.append([f"`{name}`", *waits, of_waits, *wholes, of_wholes])
            print(*rows[-1], flush=True)
    first, second = (f"**{figure(mean)}×**" for mean in np.exp(np.log(ratios).mean(0)))
    rows.append(["**geometric mean**", "", "", first, "", "", second])
    header = ["", "set-up and warm-up, s", RELEASE, "sooner by"]
    publish("startup", table([*header, "fit and summary, s", RELEASE, "sooner by"], rows))


if __name__ == "__main__":
    main()
