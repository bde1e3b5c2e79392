"""The search in one block, against plain least squares on the whole design."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from sklearn.metrics import log_loss

from gsplice_gpu import GroupSplicingClassifier, GroupSplicingRegressor, stability_selection
from gsplice_gpu.columns.working_set import WorkingSet
from gsplice_gpu.datasets import make_group_regression
from gsplice_gpu.designs.dense import DenseDesign
from gsplice_gpu.io import read_plink
from gsplice_gpu.losses import proxies
from gsplice_gpu.search import candidates
from tests.support.data import genotypes, logistic_regression
from tests.support.paper import Paper
from tests.support.solver import sample_order
from tests.support.traits import found_and_false, linked_calls, normal_quantiles, standard

pytestmark = pytest.mark.filterwarnings("ignore:Inflation")


def assert_fixed_point(model, paper):
    """No exchange of the paper's helps, by the calibrated criterion, and the path is true."""
    chosen, path = set(model.selected_groups_.tolist()), model.path_
    assert path["size"].tolist() == list(range(len(path)))
    assert set(path["groups"][path["criterion"].idxmin()]) == chosen
    for row in path.iloc[:: 1 + len(path) // 8].itertuples():
        assert row.loss == pytest.approx(paper.loss(row.groups), rel=1e-7)
    for trial in paper.exchanges(chosen):
        assert paper.calibrated(trial) >= paper.calibrated(chosen) - 1e-4


@given(
    st.integers(0, 10**6), st.sampled_from([4, 100]), st.sampled_from(["exponential", "constant"])
)
@pytest.mark.slow
def test_the_model_is_a_fixed_point_on_the_whole_design(monkeypatch, seed, count, correlation):
    monkeypatch.setattr(candidates, "CANDIDATE_GROUPS", count)
    X, _, groups, coef, _ = make_group_regression(
        200, 300, 3, 5, correlation=correlation, random_state=seed
    )
    y = X @ coef + normal_quantiles(np.random.default_rng(seed), 200)
    assert_fixed_point(GroupSplicingRegressor(3).fit(X, y), Paper(X, y, groups))


def test_a_true_group_outside_the_first_working_set_is_found(backend, rng):
    X = rng.standard_normal((300, 1200))
    X[:, 2:4] = X[:, :2] + 0.8 * X[:, 2:4]
    # Group 1 is uncorrelated with y, and matters only once group 0 is in the model.
    y = (1.64 * X[:, :2] - X[:, 2:4]).sum(axis=1) + 0.3 * rng.standard_normal(300)
    paper = Paper(X, y, np.arange(1200) // 2)
    marginal = paper.fit(())[2]
    assert sum(gain > marginal[1] for gain in marginal.values()) > candidates.CANDIDATE_GROUPS
    model = GroupSplicingRegressor(2, device=backend).fit(X, y)
    assert set(model.selected_groups_) == {0, 1}
    assert_fixed_point(model, paper)


@pytest.mark.parametrize("thinned", [True, False], ids=["echoes wait", "echoes enter the batch"])
@pytest.mark.slow
def test_many_loci_in_the_linkage_disequilibrium_of_the_mice(
    thinned, data_folder, rng, monkeypatch
):
    if not thinned:
        monkeypatch.setattr(candidates.Candidates, "_spaced", lambda _, ranking, ratios: ranking)
    packed = read_plink(data_folder / "mouse_hs1940")
    packed = packed[:, np.flatnonzero(packed.to_numpy().std(axis=0) > 0)[:6000]]
    X, variants = packed.to_numpy(), np.arange(100, 6000, 200)
    y = standard(X[:, variants]) @ rng.choice([-1, 1], 30) + 1.5 * normal_quantiles(rng, len(X))
    paper = Paper(X, y, np.arange(6000) // 4)
    null = paper.calibrated(())
    assert sum(paper.calibrated({j}) < null for j in range(1500)) > 10 * len(variants)
    model = GroupSplicingRegressor(4, effects="all", mixed=False).fit(packed, y)
    found, false = found_and_false(model.selected_groups_, variants // 4, within=5)
    assert (found, false) == (30, 0)
    assert_fixed_point(model, paper)


def test_proxies_of_one_signal_stay_out_of_the_working_set(compiled, rng, monkeypatch):
    sizes, admit = [], WorkingSet.admit
    monkeypatch.setattr(
        WorkingSet, "admit", lambda ws, *new: admit(ws, *new) or sizes.append(len(ws.groups))
    )
    calls, variants = linked_calls(rng, 4000, 2400, switch=0.004), np.arange(100, 2400, 300)
    y = standard(calls[:, variants]).sum(axis=1) + normal_quantiles(rng, 4000)
    model = GroupSplicingRegressor(3).fit(genotypes(calls), y)
    assert found_and_false(model.selected_groups_, variants // 3, within=10) == (8, 0)
    assert max(sizes) < (model._result.solution.scores > 30).sum() / 2


@pytest.fixture
def passes(monkeypatch):
    """The number of residuals in each pass over a dense design."""
    counts, correlate = [], DenseDesign.correlate
    monkeypatch.setattr(
        DenseDesign, "correlate", lambda d, r, c: counts.append(len(r)) or correlate(d, r, c)
    )
    return counts


def test_forty_loci_cost_a_few_passes_of_one_residual(passes):
    X, y, *_ = make_group_regression(1500, 1000, 2, 40, rho=0.5, noise=1, random_state=0)
    assert len(GroupSplicingRegressor(2).fit(X, y).selected_groups_) >= 35
    assert passes in ([2], [2, 1], [2, 1, 1])  # the first also screens the errors' spread


def test_half_samples_and_folds_share_passes(passes):
    X, y, _, _, true = make_group_regression(400, 600, 2, 3, rho=0.5, noise=1, random_state=0)
    frequency = stability_selection(GroupSplicingRegressor(2), X, y, n_resamples=8)
    assert passes[0] == 2 * 8 > 2 * len(passes)  # each also screens the errors' spread
    rng, counts = np.random.default_rng(0), np.zeros(600)
    for half in (rng.choice(sample_order(X, y), 200, replace=False) for _ in range(8)):
        counts[GroupSplicingRegressor(2).fit(X[half], y[half]).selected_groups_] += 1
    np.testing.assert_array_equal(frequency.sort_index(), counts / 8)
    passes.clear()
    model = GroupSplicingRegressor(2, criterion="cv", ridge=0.1, max_size=12).fit(X, y)
    assert set(true) <= set(model.selected_groups_)
    assert set(passes) == {1, 5}


def test_a_classifiers_path_and_importance_are_exact(backend, rng):
    calls, covariates = rng.binomial(2, 0.3, (900, 300)), rng.standard_normal((900, 2))
    eta = calls[:, [4, 100, 101, 200]] @ [1, -0.8, 0.5, 0.9] + covariates[:, 0] - 1
    cases = rng.random(900) < special.expit(eta)
    model = GroupSplicingClassifier(3, effects="all", device=backend).fit(
        genotypes(calls), cases, covariates=covariates
    )

    def loss(groups):
        columns = np.column_stack(
            [covariates, calls[:, np.isin(np.arange(300) // 3, list(groups))]]
        )
        other = logistic_regression(1e-14).fit(columns, cases)
        return log_loss(cases, other.predict_proba(columns))

    assert set(model.selected_groups_) == {1, 33, 66}
    np.testing.assert_allclose(model.path_["loss"], model.path_["groups"].map(loss), rtol=1e-7)
    rises = [1800 * (loss({1, 33, 66} - {j}) - loss({1, 33, 66})) for j in model.selected_groups_]
    np.testing.assert_allclose(model.summary()["importance"], rises, rtol=1e-5)


@pytest.mark.parametrize("bundled", [False, True])
def test_a_proxy_is_replaced_by_a_true_group_from_outside(bundled, rng, monkeypatch):
    monkeypatch.setattr(proxies, "_CHEAP_PASS", 0 if bundled else 1 << 30)
    monkeypatch.setattr(proxies, "_BUNDLES", 2)
    admit = WorkingSet.admit
    # A pass with the residual does not bring in column 0, as if better scores had crowded it out.
    monkeypatch.setattr(
        WorkingSet,
        "admit",
        lambda own, new, *limit: admit(
            own, [g for g in new if g or not np.isfinite(limit).any()], *limit
        ),
    )
    X = rng.standard_normal((2000, 900))
    # Column 1 leads on its own, as it also carries some of column 2.
    X[:, 1] = X[:, 0] + 0.1 * X[:, 2] + 0.1 * X[:, 1]
    X[:, 400:] = X[:, 2:3] + 0.3 * X[:, 400:]
    X[:, 3:10] *= 0.1
    y = X[:, 0] + 3 * X[:, 2] + 3 * X[:, 3:10].sum(axis=1) + normal_quantiles(rng, 2000)
    true = {0, *range(2, 10)}
    assert set(GroupSplicingRegressor().fit(X, y).selected_groups_) == true
    monkeypatch.setattr(candidates.Candidates, "recruit_proxies", lambda *_: False)
    assert set(GroupSplicingRegressor().fit(X, y).selected_groups_) != true


def test_a_wide_gene_with_one_causal_variant_is_never_admitted_whole(rng, monkeypatch):
    widths, admit = [], WorkingSet.admit
    monkeypatch.setattr(
        WorkingSet, "admit", lambda ws, *new: admit(ws, *new) or widths.extend(ws.widths)
    )
    calls, genes = rng.binomial(2, 0.3, (2500, 1200)), np.maximum(np.arange(1200) // 10, 79)
    y = 0.3 * standard(calls[:, [100, 1000]]).sum(axis=1) + normal_quantiles(rng, 2500)
    model = GroupSplicingRegressor(genes).fit(genotypes(calls), y)
    assert set(model.selected_groups_) == {79, 100}
    assert max(widths) <= 10
