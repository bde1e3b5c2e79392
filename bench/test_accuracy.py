"""Recovery beside abess, group MCP and the group lasso."""

from collections import defaultdict
from contextlib import nullcontext
from functools import partial
from itertools import product

import numpy as np
import pytest

from gsplice_gpu import GroupSplicingRegressor, metrics

from .cases import NINE, paper_max_size
from .measure import seconds
from .peers import Adelie, R, abess_fit, abess_model, best_refit, group_mcp
from .tables import duration


def test_mean_mcc_on_nine_settings(figures):
    scores = []
    for case in NINE:
        for seed in range(10):
            X, y, groups, _, true = case.simulate(seed)
            fits = (
                GroupSplicingRegressor(groups).fit(X, y).coef_,
                GroupSplicingRegressor(groups, criterion="gic").fit(X, y).coef_,
                abess_fit(X, y, groups, golden=False),
            )
            scores.append([metrics.mcc(true, groups[coef != 0], case.J) for coef in fits])
    ours, with_gic, theirs = np.mean(scores, axis=0)
    figures(ours=ours, with_gic=with_gic, abess=theirs)
    assert ours >= 0.955


def by_each(X, y, groups, adelie):
    """Each method's name, seconds and coefficients."""
    for name, criterion in (("gsplice", "calibrated"), ("gsplice, by GIC", "gic")):
        model = GroupSplicingRegressor(groups, criterion=criterion)
        yield name, seconds(partial(model.fit, X, y)), model.coef_
    model = abess_model(X, groups, golden=True)
    yield "abess", seconds(partial(model.fit, X, y)), model.coef_
    yield "Group MCP", *group_mcp(X, y, groups)
    if adelie:
        supports, took = adelie.path(X, y, groups)
        # A lasso reaches the true groups late in its path, so it may go to twice the size.
        for rule, coef in best_refit(supports, X, y, groups, 2 * paper_max_size(X, groups)).items():
            yield f"Group lasso, {'by GIC' if rule == 'GIC' else 'by our criterion'}", took, coef


@pytest.mark.headline
@pytest.mark.table("paper")
def test_beside_abess_group_mcp_and_the_lasso(row, figures):
    if not R.has("grpreg"):
        pytest.skip("grpreg is not installed in R")
    runs = defaultdict(list)
    with Adelie() if Adelie.available else nullcontext() as adelie:
        for case, seed in product(NINE, range(4)):
            X, y, groups, _, true = case.simulate(seed)
            for name, took, coef in by_each(X, y, groups, adelie):
                runs[name].append((metrics.mcc(true, groups[coef != 0], case.J), took))
    scores = {name: np.mean(own, axis=0)[0] for name, own in runs.items()}
    for name, own in runs.items():
        figures(method=name, mcc=scores[name], seconds=(took := np.median(own, axis=0)[1]))
        row("paper", name, f"{scores[name]:.3f}", duration(took))
    case = "Selected against true groups in the paper's simulations: Matthews correlation"
    peers = f"abess: {scores['abess']:.2f}; group MCP: {scores['Group MCP']:.2f}"
    row("headline", case, f"{scores['gsplice']:.2f}", peers, place=4)
    assert scores["gsplice"] >= scores["Group MCP"] - 0.02
