"""Other tools, each run by a stated rule. They return coefficients."""

import json
import os
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from shutil import which

import abess
import numpy as np
from scipy import stats

from .cases import paper_max_size

ABESS = {
    "gaussian": abess.LinearRegression,
    "binomial": abess.LogisticRegression,
    "poisson": abess.PoissonRegression,
    "cox": abess.CoxPHSurvivalAnalysis,
    "multinomial": abess.MultinomialRegression,
    "multitask": abess.MultiTaskRegression,
}


def abess_fit(X, y, groups, **options):
    return abess_model(X, groups, **options).fit(X, y).coef_


def abess_model(X, groups, *, golden, family="gaussian", max_size=None):
    """abess with the paper's settings: GIC, C_max = 2, sizes up to T_max, and every core."""
    limit = max_size or paper_max_size(X, groups)
    sizes = {"path_type": "gs", "s_min": 1, "s_max": limit}
    return ABESS[family](
        **(sizes if golden else {"support_size": range(limit + 1)}),
        ic_type="gic",
        exchange_num=2,
        group=groups,
        thread=0,
    )


class R:
    """Peers in R, which are optional. X and y go to a script as `X` and `y`."""

    @staticmethod
    @cache
    def has(package):
        command = ["Rscript", "-e", f"library({package})"]
        return (
            bool(which("Rscript")) and not subprocess.run(command, capture_output=True).returncode
        )

    @staticmethod
    def run(script, X, y, **values):
        """The seconds that `script` took, and the `result` that it left."""
        with tempfile.TemporaryDirectory() as folder:
            lines = []
            for name, array in {"X": X, "y": y, **values}.items():
                np.asarray(array, float).T.tofile(f"{folder}/{name}")
                lines.append(f'{name} <- readBin("{name}", "double", {np.size(array)})')
            lines += [f"dim(X) <- c{X.shape}", f"took <- system.time({{{script}}})[[3]]"]
            lines.append('writeBin(as.double(c(took, result)), "result")')
            command = ["Rscript", "-e", "; ".join(lines)]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
            seconds, *result = np.fromfile(f"{folder}/result")
        return seconds, np.array(result)


def group_mcp(X, y, groups):
    """grpreg with the paper's settings: the seconds, and the coefficients that BIC chooses."""
    script = (
        'path <- grpreg::grpreg(X, y, groups, penalty="grMCP", gmax=50); '
        'result <- grpreg::select(path, "BIC", df.method="active")$beta[-1]'
    )
    return R.run(script, X, y, groups=groups + 1)


def susie_sets(X, y):
    """susieR with L = 10: the seconds, and the columns of each 95% credible set."""
    script = "sets <- susieR::susie(X, y, L=10)$sets$cs; result <- unlist(lapply(sets, c, 0))"
    seconds, listed = R.run(script, X, y)
    ends = np.flatnonzero(listed == 0) + 1
    return seconds, [own[:-1].astype(int) - 1 for own in np.split(listed, ends)[:-1]]


class Adelie:
    """adelie's group lasso, in the interpreter that ADELIE_PYTHON names: it needs NumPy 1."""

    available = "ADELIE_PYTHON" in os.environ

    def __enter__(self):
        command = [os.environ["ADELIE_PYTHON"], Path(__file__).with_name("adelie_worker.py")]
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        self._folder = tempfile.TemporaryDirectory()
        return self

    def __exit__(self, *exception):
        self._process.communicate()
        self._folder.cleanup()

    def path(self, X, y, groups, cross_validate=False):
        """The groups that are active at each penalty, and the seconds that adelie itself took.

        With `cross_validate`, only the seconds of a 5-fold `cv_grpnet`.
        """
        file = Path(self._folder.name) / "problem.npz"
        np.savez(file, X=X, y=y, groups=groups, cross_validate=cross_validate)
        print(file, file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())


def best_refit(supports, X, y, groups, max_size):
    """Refit each set of groups by least squares; return the best by GIC and by our criterion.

    This gives a lasso path the same rules that splicing has, and removes its shrinkage.
    """
    n, n_groups, centred = len(y), groups.max() + 1, y - y.mean()
    best = {}
    for support in {(), *map(tuple, supports)}:
        columns = np.flatnonzero(np.isin(groups, support))
        if len(support) > max_size or len(columns) > n / 2:
            continue
        block = X[:, columns] - X[:, columns].mean(axis=0)
        coef = np.zeros(X.shape[1])
        coef[columns] = np.linalg.lstsq(block, centred)[0]
        misfit = n * np.log(np.mean((centred - block @ coef[columns]) ** 2))
        ranks = np.sort([np.linalg.matrix_rank(block[:, groups[columns] == j]) for j in support])
        share = stats.beta.isf(0.05 / n_groups, ranks / 2, (n - 1 - np.cumsum(ranks)) / 2)
        penalties = {
            "GIC": ranks.sum() * np.log(n_groups) * np.log(np.log(n)),
            "calibrated": -n * np.log1p(-share).sum(),
        }
        for name, penalty in penalties.items():
            if name not in best or misfit + penalty < best[name][0]:
                best[name] = (misfit + penalty, coef)
    return {name: coef for name, (_, coef) in best.items()}
