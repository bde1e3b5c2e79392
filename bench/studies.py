"""Rerun the paper's studies, and a hard one on real genotypes: python -m bench.studies --help."""

import os
import time
import warnings
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import click
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from tqdm import tqdm

from gsplice_gpu import GroupSplicingRegressor, ggsplicing, metrics, sgsplicing

from . import cases
from .mice import PlantedMice
from .peers import Adelie, abess_fit, best_refit

STUDIES = {
    **cases.STUDIES,
    "mice": {f"{share:.0%} each": PlantedMice(share) for share in (0.02, 0.05)},
}
MICE_MAX_SIZE = 30  # with groups of one variant, the paper's T_max would be 210 groups


def methods(study, max_size):
    def paper(algorithm, **options):
        return lambda *data: algorithm(*data, threshold="paper", max_size=max_size, **options).coef

    chosen = {
        "default": lambda X, y, groups: GroupSplicingRegressor(groups).fit(X, y).coef_,
        "SGSplicing": paper(sgsplicing),
        "GGSplicing": paper(ggsplicing),
        "GOMP": paper(sgsplicing, max_exchange=0),
        "abess sequential": partial(abess_fit, golden=False, max_size=max_size),
        "abess golden": partial(abess_fit, golden=True, max_size=max_size),
    }
    for count in (1, 5, 10) if study == "table1" else ():
        chosen[f"SGSplicing, C_max={count}"] = paper(sgsplicing, max_exchange=count)
        chosen[f"GGSplicing, C_max={count}"] = paper(ggsplicing, max_exchange=count)
    return chosen


def replicate(study, data, adelie, peers=True):
    """Each method's coefficients and seconds on one data set."""
    X, y, groups = data[:3]
    max_size = MICE_MAX_SIZE if study == "mice" else cases.paper_max_size(X, groups)
    for name, method in methods(study, max_size).items():
        if name.startswith("abess") and not peers:
            continue
        time.sleep(0.1 * peers)  # lets the last method's idle threads stop spinning
        started = time.perf_counter()
        coef = method(X, y, groups)
        yield name, coef, time.perf_counter() - started
    if adelie:
        supports, seconds = adelie.path(X, y, groups)
        # A lasso reaches the true groups late in its path, so it may go to twice the size.
        for rule, coef in best_refit(supports, X, y, groups, 2 * max_size).items():
            yield f"group lasso, {rule}", coef, seconds


def score(data, coef):
    true, found, J = data.true_groups, np.unique(data.groups[coef != 0]), data.groups.max() + 1
    return {
        "TPR": metrics.tpr(true, found),
        "FPR": metrics.fpr(true, found, J),
        "MCC": metrics.mcc(true, found, J),
        "GSE": metrics.gse(true, found),
        "ReEE": metrics.reee(data.coef, coef),
    }


def write(study, runs, out):
    runs.to_csv(out / f"{study}.runs.tsv", sep="\t", index=False)
    means = runs.drop(columns="seed").groupby(["setting", "method"], sort=False).mean()
    means.round(3).to_csv(out / f"{study}.tsv", sep="\t")
    click.echo(f"\n{study}\n{means.round(3).to_string()}")
    figure = Figure((12, 4.5), layout="constrained")
    for ax, measure in zip(figure.subplots(1, 2), ("MCC", "seconds"), strict=True):
        for method, rows in means[measure].groupby("method", sort=False):
            style = {"color": "black", "linewidth": 2.5} if method == "default" else {}
            ax.plot(rows.index.get_level_values("setting"), rows, "o-", label=method, **style)
        ax.set(ylabel=measure, yscale="log" if measure == "seconds" else "linear")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.suptitle(f"{study}: means of {runs['seed'].nunique()} replications")
    figure.savefig(out / f"{study}.png", dpi=130)


@click.command()
@click.argument("studies", nargs=-1, type=click.Choice(list(STUDIES)))
@click.option("--replications", default=10, type=click.IntRange(1), show_default=True)
@click.option("--out", default="bench/results", type=click.Path(path_type=Path), show_default=True)
@click.option(
    "--peers/--no-peers", default=True, help="Without them, the times are not comparable."
)
def main(studies, replications, out, peers):
    """Run STUDIES (default: all), and write a table and a plot for each.

    The group lasso needs ADELIE_PYTHON, and the mice need GSPLICE_DATA.
    """
    out.mkdir(parents=True, exist_ok=True)
    warnings.filterwarnings("ignore", "The criterion is best at the largest size|Inflation")
    if not Adelie.available:
        click.echo("ADELIE_PYTHON is not set: the group lasso is skipped.")
    with Adelie() if Adelie.available and peers else nullcontext() as adelie:
        list(replicate("warm-up", cases.SPEED["table1"].simulate(), adelie))
        for study in studies or STUDIES:
            if study == "mice" and "GSPLICE_DATA" not in os.environ:
                click.echo("GSPLICE_DATA is not set: the mice are skipped.")
                continue
            rows = []
            jobs = [(setting, seed) for setting in STUDIES[study] for seed in range(replications)]
            for setting, seed in tqdm(jobs, study, disable=None):
                data = STUDIES[study][setting].simulate(seed)
                for method, coef, seconds in replicate(study, data, adelie, peers):
                    where = {"setting": setting, "seed": seed, "method": method}
                    rows.append({**where, **score(data, coef), "seconds": seconds})
            write(study, pd.DataFrame(rows), out)


if __name__ == "__main__":
    main()
