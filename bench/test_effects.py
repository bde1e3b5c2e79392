"""`effects="adaptive"` beside the test that suits each truth, and its time on the cohort."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from gsplice_gpu import GroupSplicingClassifier, GroupSplicingRegressor, metrics
from gsplice_gpu.designs.codes import CALLS
from gsplice_gpu.designs.genotypes import Bed, Genotypes
from tests.support.genes import rare_genes

from .cases import NINE
from .genotype_files import WINDOW
from .linked_cohort import cohort, trait

TRAINING = 40_000


@pytest.mark.parametrize("name", ["lipid", "height"])
def test_beside_single_variants(name, figures):
    pytest.importorskip("msprime")
    X, own, results = cohort().read(), trait(name), {}
    covariates = pd.read_csv(f"{cohort().stem}.covar", sep="\t").iloc[:, 2:].to_numpy()
    for width, effects in ((1, "all"), (WINDOW, "all"), (WINDOW, "adaptive")):
        model = GroupSplicingRegressor(width, effects=effects, device="cpu")
        model.fit(X[:TRAINING], own.y[:TRAINING], covariates=covariates[:TRAINING])
        # Of what the covariates leave.
        left = own.y[TRAINING:] - covariates[TRAINING:] @ model.covariate_coef_
        r2 = model.score(X[TRAINING:], left, covariates=0 * covariates[TRAINING:])
        windows = set(model.selected_groups_ * width // WINDOW)
        results[width, effects] = len(windows & own.windows), r2
        figures(
            width=width,
            effects=effects,
            windows=len(windows),
            causal=len(windows & own.windows),
            r2=r2,
        )
    ours, singly = results[WINDOW, "adaptive"], results[1, "all"]
    assert ours[0] >= 0.92 * singly[0]
    assert ours[1] >= singly[1] - 0.01


@pytest.mark.parametrize("name", ["oligo", "lipid", "height", "disease", "time", "count"])
def test_time_beside_whole_windows(name, figures):
    pytest.importorskip("msprime")
    own = trait(name)
    runs = [(own.fit("--effects", "all")[0], own.fit()[0]) for _ in range(3)]
    whole, ours = np.median(runs, axis=0)
    figures(adaptive=ours, all=whole, ratio=ours / whole)
    assert ours <= 1.5 * whole


def packed(calls):
    (n, p), rows = calls.shape, CALLS.pack(CALLS.encode(calls.T))
    variants = pd.DataFrame({"id": np.arange(p).astype(str), "allele1": "A"})
    return Genotypes([Bed(rows, n, p)], pd.DataFrame(index=range(n)), variants)


@pytest.mark.parametrize("cases", [False, True])
@pytest.mark.table("rare")
def test_beside_a_plain_burden_test(cases, row, figures):
    """20 of 200 genes act, through seven tenths of their 40 variants. The plain test regresses on
    each gene's count of minor alleles, by Bonferroni's rule."""
    rng, rows, (n, count, width) = np.random.default_rng([2029, cases]), [], (20_000, 200, 40)
    calls = rare_genes(rng, n, count, width)
    X, counts = packed(calls), calls.reshape(n, count, width).sum(axis=2)
    kind, peer = (GroupSplicingClassifier, sm.Logit) if cases else (GroupSplicingRegressor, sm.OLS)
    for _ in range(10):
        true = rng.choice(count, 20, replace=False)
        acting = np.isin(np.arange(count * width) // width, true) & (
            rng.random(count * width) < 0.7
        )
        y = (0.38 if cases else 0.2) * calls[:, acting].sum(axis=1) + rng.standard_normal(n)
        y = y > np.quantile(y, 0.95) if cases else y
        plain = np.array([peer(y, sm.add_constant(own)).fit(disp=0).pvalues[1] for own in counts.T])
        chosen = [np.flatnonzero(plain < 0.05 / count)] + [
            kind(width, effects=effects, device="cpu").fit(X, y).selected_groups_
            for effects in ("adaptive", "burden", "all")
        ]
        rows.append([(np.isin(own, true).sum(), (~np.isin(own, true)).sum()) for own in chosen])
    means = dict(zip(("plain", "adaptive", "burden", "all"), np.mean(rows, axis=0), strict=True))
    for method, (found, false) in means.items():
        figures(method=method, found=found, false=false)
    found = (f"{means[name][0]:.1f}" for name in ("adaptive", "burden", "all", "plain"))
    row("rare", "5% cases" if cases else "A quantity", *found)
    assert means["adaptive"][0] >= 0.8 * means["plain"][0]
    assert means["adaptive"][1] <= 0.3


def test_on_the_nine_settings_where_all_columns_act(figures):
    scores = []
    for case in NINE:
        for seed in range(10):
            X, y, groups, _, true = case.simulate(seed)
            fits = (
                GroupSplicingRegressor(groups, effects=e).fit(X, y) for e in ("all", "adaptive")
            )
            scores.append([metrics.mcc(true, fit.selected_groups_, case.J) for fit in fits])
    whole, ours = np.mean(scores, axis=0)
    figures(adaptive=ours, all=whole)
    assert ours >= whole - 0.01
