"""Two chains on two cores, against one chain on one."""

import numpy as np

from .fresh import in_fresh_process
from .scoring import figure, publish, table

SEEDS = range(9)  # runs are short, and the ratio is near one


def main():
    rows = []
    for label, may_fork in (("forked", True), ("started afresh", False)):
        times = [[in_fresh_process("chains", n, may_fork, s)[0] for n in (1, 2)] for s in SEEDS]
        one, two = np.median(times, 0)
        rows.append([label, one, two, f"{figure(two / one)}×"])
    publish("chains", table(["workers", "one chain, s", "two chains, s", "ratio"], rows))


if __name__ == "__main__":
    main()
