"""Memory over 500 solves, each with a loss that is built anew and then dropped. Needs Linux."""

import re
from pathlib import Path

import numpy as np

import scsg_jax as sj
from benchmarks.common import KEY, header, row


def main() -> None:
    header("Solves, resident MB and memory maps")
    X = np.random.default_rng(0).normal(size=(2000, 5))
    for solves in range(1, 501):
        sj.minimize(lambda w, e: (e[0] @ w - e[1]) ** 2, np.zeros(5), (X, X.sum(axis=1)), key=KEY)
        if solves in (1, 10, 50) or solves % 100 == 0:
            resident = re.findall(r"VmRSS:\s+(\d+)", Path("/proc/self/status").read_text())[0]
            maps = Path("/proc/self/maps").read_text().count("\n")
            row(solves, int(resident) // 1024, maps)


if __name__ == "__main__":
    main()
