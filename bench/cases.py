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
#: The paper's Table 1, its four correlations, and the extremes of its other studies.
NINE = [
    SPEED["table1"],
    *(
        Case(500, 1500, 3, 15, kind, rho, 2)
        for kind in ("exponential", "constant")
        for rho in (0.6, 0.9)
    ),
    Case(500, 1000, 5, 10, "constant", 0.6),
    Case(500, 1500, 4, 10),
    *(Case(1000, 1000, K, 5, "constant", 0.9, 4) for K in (5, 15)),
]
