"""The simulated problems: the speed cases, and the studies of Zhang, Zhu, Zhu and Wang."""

from typing import NamedTuple

import numpy as np

from gsplice_gpu.datasets import make_group_regression


class Case(NamedTuple):
    n: int
    J: int
    K: int
    s: int
    correlation: str = "exponential"
    rho: float = 0.9
    noise: float = 3.0

    def simulate(self, seed=0, **options):
        shape = {"correlation": self.correlation, "rho": self.rho, "noise": self.noise}
        return make_group_regression(*self[:4], **shape, random_state=seed, **options)


def paper_max_size(X, groups):
    sizes = np.bincount(groups)
    return min(len(sizes), round(len(X) / (sizes.min() * np.log(X.shape[1]))))


SPEED = {
    "table1": Case(1000, 2000, 5, 10),
    "wide": Case(1000, 40_000, 5, 10),
    "tall": Case(5000, 4000, 5, 30),
}
STUDIES = {
    "table1": {"Table 1": SPEED["table1"]},
    "correlation": {
        f"{kind} {rho}": Case(500, 1500, 3, 15, kind, rho, 2)
        for kind in ("exponential", "constant")
        for rho in (0.6, 0.9)
    },
    "sample-size": {f"n={n}": Case(n, 1000, 5, 10, "constant", 0.6) for n in (500, 600, 700)},
    "group-count": {f"J={J}": Case(500, J, 4, 10) for J in (500, 1000, 1500)},
    "group-size": {f"K={K}": Case(1000, 1000, K, 5, "constant", 0.9, 4) for K in (5, 10, 15)},
    "time-in-J": {f"J={J}": Case(1000, J, 3, 10, rho=0.6, noise=2) for J in range(700, 1001, 100)},
    "time-in-n": {f"n={n}": Case(n, 1000, 3, 10, rho=0.6, noise=2) for n in range(1000, 1501, 100)},
    "time-in-K": {f"K={K}": Case(500, 500, K, 10, rho=0.6, noise=2) for K in range(3, 11)},
}
NINE = [
    SPEED["table1"],
    *STUDIES["correlation"].values(),
    STUDIES["sample-size"]["n=500"],
    STUDIES["group-count"]["J=1500"],
    STUDIES["group-size"]["K=5"],
    STUDIES["group-size"]["K=15"],
]
