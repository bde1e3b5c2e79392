"""The search in several blocks, against plain fits of the whole model.

Blocks are made small here, so that small designs have many. Some designs defeat locality.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import expit

from gsplice_gpu import GroupSplicingClassifier, GroupSplicingRegressor, credible_sets
from gsplice_gpu.columns import loci
from gsplice_gpu.columns.working_set import WorkingSet
from gsplice_gpu.families.fits import hessian, neighbours
from gsplice_gpu.fitting.mixed import given as given_kinship
from gsplice_gpu.io import read_plink
from tests.support import families
from tests.support.data import genotypes, least_squares, write_plink
from tests.support.paper import Paper
from tests.support.study import gsplice, table
from tests.support.traits import found_and_false, linked_calls, normal_quantiles, standard

pytestmark = pytest.mark.filterwarnings("ignore:Inflation")
N, P, WIDTH = 6000, 1200, 4
WINDOWS, CAUSAL = np.arange(P) // WIDTH, np.arange(21, P, 50)


@cache
def calls_of(seed=0):
    """Six chromosomes."""
    rng = np.random.default_rng(seed)
    return np.hstack([linked_calls(rng, N, P // 6, switch=0.05) for _ in range(6)]).astype(float)


def genetic(rng, calls, effect=0.1):
    return standard(calls[:, CAUSAL]) @ rng.choice([-effect, effect], len(CAUSAL))


@pytest.fixture
def blocks(monkeypatch):
    """Cut every working set. It gives the number of blocks after each admission."""
    counts, admit = [], WorkingSet.admit
    monkeypatch.setattr(loci, "DIVIDED_FROM", 0)
    monkeypatch.setattr(loci, "BLOCK_COLUMNS", 80)
    monkeypatch.setattr(neighbours, "_REACH", 16)
    monkeypatch.setattr(
        WorkingSet, "admit", lambda own, *args: admit(own, *args) or counts.append(len(own.blocks))
    )
    return counts


def in_one_block(monkeypatch, work):
    with monkeypatch.context() as patch:
        patch.setattr(loci, "DIVIDED_FROM", np.inf)
        return work()


def design(kind, rng):
    """Calls, the columns of each group, and a trait."""
    calls, extra = calls_of().copy(), 0
    groups = [np.flatnonzero(j == WINDOWS) for j in range(P // WIDTH)]
    if kind == "two populations":
        second = np.arange(N) >= N // 2
        calls[second] = np.where(rng.random((N // 2, P)) < rng.random(P) / 4, 0, calls[second])
        extra = 0.3 * second
    if kind == "copies":
        for source, target in ((20, 700), (120, 1100), (620, 40)):
            calls[:, target : target + 4] = calls[:, source : source + 4]
        calls[::50, 40:44] = 1
    if kind == "pathways":
        groups = [np.union1d(own, groups[rng.integers(len(groups))][:2]) for own in groups]
    y = genetic(rng, calls) + extra + normal_quantiles(rng, N)
    if kind == "shuffled":
        order = rng.permutation(len(groups))
        calls = calls[:, np.concatenate([groups[j] for j in order])]
    return calls, groups, y


def assert_as_a_plain_fit(model, calls, groups, y):
    labels = np.repeat(np.arange(len(groups)), list(map(len, groups)))
    paper, chosen = Paper(calls[:, np.concatenate(groups)], y, labels), set(model.selected_groups_)
    value, loss = paper.calibrated(chosen), paper.loss(chosen)
    for trial in paper.exchanges(chosen):
        assert paper.calibrated(trial) >= value - 0.1
    columns = calls[:, np.unique(np.concatenate([groups[j] for j in chosen]))]
    coef = least_squares(columns, y)
    np.testing.assert_allclose(model.predict(calls), coef[0] + columns @ coef[1:], atol=1e-6)
    rises = [N * np.log(paper.loss(chosen - {j}) / loss) for j in model.selected_groups_]
    np.testing.assert_allclose(model.summary()["importance"], rises, rtol=0.02)
    path = model.path_
    assert set(path["groups"][path["criterion"].idxmin()]) == chosen
    np.testing.assert_allclose(path["loss"], path["groups"].map(paper.loss), rtol=0.02)
    return value


@pytest.mark.parametrize("kind", ["linked", "shuffled", "pathways", "two populations", "copies"])
def test_as_good_as_one_block_wherever_the_links_are(kind, blocks, rng, monkeypatch):
    calls, groups, y = design(kind, rng)
    model = GroupSplicingRegressor(dict(enumerate(groups)), robust=False)
    whole = in_one_block(monkeypatch, lambda: model.fit(calls, y).path_["criterion"].min())
    size = len(model.selected_groups_)
    assert max(blocks) == 1
    model.fit(calls, y)
    assert_as_a_plain_fit(model, calls, groups, y)
    assert abs(len(model.selected_groups_) - size) <= 2
    assert model.path_["criterion"].min() <= whole + 15
    if kind == "copies":
        assert all(len({a, b} & set(model.selected_groups_)) == 1 for a, b in ((5, 175), (30, 275)))
    assert kind != "linked" or blocks[-1] >= 6
    assert kind != "shuffled" or blocks[-1] == 1


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(1, 10**6))
def test_any_linked_trait_gives_a_fixed_point(blocks, compiled, seed):
    calls, groups, y = design("linked", np.random.default_rng(seed))
    model = GroupSplicingRegressor(WIDTH, robust=False, effects="all").fit(genotypes(calls), y)
    assert blocks[-1] > 3
    assert_as_a_plain_fit(model, calls, groups, y)


def test_no_matrix_spans_the_model(blocks, rng, monkeypatch):
    sides, cholesky = [], np.linalg.cholesky
    monkeypatch.setattr(loci, "BLOCK_COLUMNS", 40)
    monkeypatch.setattr(np.linalg, "cholesky", lambda a: sides.append(len(a)) or cholesky(a))
    calls = calls_of()
    y = genetic(rng, calls) + normal_quantiles(rng, N)
    model = GroupSplicingRegressor(WIDTH).fit(calls, y)
    assert len(credible_sets(model, calls, y)["signal"].unique()) == len(model.selected_groups_)
    assert np.count_nonzero(model.coef_) >= 2 * max(sides)


def test_traits_that_share_their_passes_and_dosages(blocks, rng, tmp_path):
    calls = calls_of()
    traits = pd.DataFrame({k: genetic(rng, calls, 0.15) + normal_quantiles(rng, N) for k in "ab"})
    write_plink(tmp_path / "s", calls)
    ids = read_plink(tmp_path / "s").samples[["fid", "iid"]].set_axis(["FID", "IID"], axis=1)
    ids.join(traits).to_csv(tmp_path / "y.tsv", sep="\t", index=False)
    data = f"--bfile {tmp_path}/s --pheno {tmp_path}/y.tsv --pheno-name a,b --window-variants 4"
    gsplice(f"fit {data} --effects all --out {tmp_path}/m")
    assert blocks[-1] > 3
    for name, y in traits.items():
        alone = GroupSplicingRegressor(WIDTH, effects="all").fit(calls, y).summary()["importance"]
        found = table(tmp_path / f"m.{name}.groups.tsv")["importance"]
        np.testing.assert_allclose(found, alone, rtol=0.02)
    dosages = np.rint(np.clip(calls + rng.normal(0, 0.1, calls.shape), 0, 2) * 127) / 127
    packed, dense = (
        GroupSplicingRegressor(WIDTH, effects="all").fit(X, y)
        for X in (genotypes(dosages), dosages)
    )
    assert blocks[-1] > 3
    np.testing.assert_allclose(packed.coef_, dense.coef_, atol=1e-5)


@pytest.mark.parametrize(
    "options", [{}, {"ridge": 0.05}, {"size": 9}, {"fit_intercept": False}], ids=str
)
def test_missing_calls_weights_and_covariates_on_every_backend(
    options, backend, blocks, rng, monkeypatch
):
    calls, covariates = calls_of()[:3000, :600].copy(), rng.standard_normal((3000, 2))
    y = standard(calls[:, CAUSAL[:12]]) @ np.linspace(0.2, 0.3, 12) + covariates[:, 0]
    y, weights = y + normal_quantiles(rng, 3000), rng.uniform(0.8, 1.2, 3000) ** len(options)
    calls[rng.random(calls.shape) < 0.01] = np.nan
    if "fit_intercept" in options:
        covariates[:, 1] = 1
    data = genotypes(calls), y, weights, covariates
    model = GroupSplicingRegressor(WIDTH, device="cpu", always_include=[100], **options)
    coef = in_one_block(monkeypatch, lambda: model.fit(*data).coef_)
    importance = model.summary().set_index("group")["importance"]
    model.set_params(device=backend).fit(*data)
    assert blocks[-1] > 1
    np.testing.assert_allclose(model.coef_, coef, atol=1e-5)
    found = model.summary().set_index("group")["importance"][importance.index]
    np.testing.assert_allclose(found, importance, rtol=0.02, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "cox", "poisson", "multinomial", "multitask"])
def test_other_families(family, blocks, rng, monkeypatch):
    calls = calls_of()
    etas = np.column_stack([genetic(rng, calls, 0.17) for _ in range(3)])
    y = (
        rng.random(N) < expit(1.7 * etas[:, 0])
        if family == "binomial"
        else families.draw(family, rng, etas * (2.2 if family == "multinomial" else 0.8))
    )
    kind, X = families.ESTIMATORS.get(family, GroupSplicingClassifier), genotypes(calls)
    planted = in_one_block(
        monkeypatch, lambda: kind(WIDTH, effects="all").fit(X, y).selected_groups_
    )
    model = kind(WIDTH, effects="all").fit(X, y)
    assert max(blocks) > 1
    found, false = found_and_false(model.selected_groups_, planted)
    assert found >= len(planted) - 1 >= 15
    assert false <= 1
    exact = kind(WIDTH, effects="all", size=0, always_include=model.selected_groups_.tolist())
    in_one_block(monkeypatch, lambda: exact.fit(X, y))
    np.testing.assert_allclose(model.predict(X) * 1.0, exact.predict(X) * 1.0, atol=2e-3)
    ours, theirs = (own.summary().set_index("group")["importance"] for own in (model, exact))
    np.testing.assert_allclose(ours, theirs[ours.index], rtol=0.02)


def test_a_classifiers_coefficients_and_path_against_statsmodels(blocks, rng):
    X = rng.standard_normal((N, 600))
    y = rng.random(N) < expit(X[:, 10::30].sum(axis=1) * 0.3 - 1)
    model = GroupSplicingClassifier(3).fit(X, y)
    assert blocks[-1] > 3

    def plain(groups):
        columns = X[:, np.isin(np.arange(600) // 3, groups)]
        return sm.Logit(y, np.column_stack([np.ones(N), columns])).fit(disp=0, tol=1e-12)

    assert set(model.selected_groups_) == set(np.arange(10, 600, 30) // 3)
    coef = model.coef_.ravel()
    np.testing.assert_allclose(coef[coef != 0], plain(model.selected_groups_).params[1:], atol=1e-7)
    losses = [-plain(groups).llf / N for groups in model.path_["groups"]]
    np.testing.assert_allclose(model.path_["loss"], losses, rtol=0.02)


@pytest.mark.parametrize("cases", [False, True])
def test_credible_sets_are_those_of_one_block(cases, blocks, rng, monkeypatch):
    monkeypatch.setattr(loci, "_MANY", 1)  # or the copies' links would leave one block
    calls, _, y = design("copies", rng)
    kind, y = (GroupSplicingClassifier, y > 0) if cases else (GroupSplicingRegressor, y)
    model = kind(WIDTH).fit(calls, y)
    exact = in_one_block(monkeypatch, lambda: credible_sets(model, calls, y))
    found = credible_sets(model, calls, y)
    assert blocks[-1] > 1
    ours, theirs = (own.set_index(["signal", "group"])["probability"] for own in (found, exact))
    assert ours.sub(theirs, fill_value=0).abs().max() < 0.08


def test_skewed_errors_and_a_sparse_kinship(blocks, rng, monkeypatch):
    calls, siblings = calls_of(), np.arange(N) // 4
    y = genetic(rng, calls) + standard(np.exp(0.7 * rng.standard_normal(N)))
    model = GroupSplicingRegressor(WIDTH).fit(calls, y)
    assert found_and_false(model.selected_groups_, CAUSAL // WIDTH) == (len(CAUSAL), 0)
    monkeypatch.setattr(given_kinship, "_MOST_WHITENED", 0)
    kinship = sparse.kron(sparse.eye(N // 4), (1 + np.eye(4)) / 2, "csr")
    y = y + 0.5 * rng.standard_normal(N // 4)[siblings]
    exact = in_one_block(monkeypatch, lambda: model.fit(calls, y, kinship=kinship).predict(calls))
    heritability = model.heritability_
    blocks.clear()
    model.fit(calls, y, kinship=kinship)
    assert max(blocks) > 3
    assert model.heritability_ == pytest.approx(heritability, abs=0.01)
    assert np.corrcoef(model.predict(calls), exact)[0, 1] > 0.98


@pytest.mark.parametrize("max_size", [10, 30])
def test_max_size(max_size, blocks, rng):
    calls, _, y = design("linked", rng)
    free = GroupSplicingRegressor(WIDTH).fit(calls, y).selected_groups_
    model = GroupSplicingRegressor(WIDTH, max_size=max_size)
    if max_size < len(free):
        with pytest.warns(UserWarning, match="Raise max_size"):
            assert len(model.fit(calls, y).selected_groups_) == max_size
    else:
        assert set(model.fit(calls, y).selected_groups_) == set(free)
    assert model.path_["size"].tolist() == list(range(max_size + 1))
    exact = model.path_["groups"].map(Paper(calls, y, WINDOWS).loss)
    np.testing.assert_allclose(model.path_["loss"], exact, rtol=0.02)


@pytest.mark.parametrize("errors", ["normal", "skewed"])
@pytest.mark.parametrize("divided", [False, True])
def test_several_responses_against_wilks(errors, divided, blocks, rng, monkeypatch):
    """One locus is strong, so that the determinant leaves its tangent."""
    monkeypatch.setattr(loci, "DIVIDED_FROM", 0 if divided else np.inf)
    monkeypatch.setattr(hessian, "DEAR_FROM", 0)
    calls, noise = calls_of(), rng.standard_normal((N, 3)) @ (np.eye(3) + 0.5)
    Y = np.column_stack([genetic(rng, calls, 0.2) for _ in range(3)])
    Y += standard(calls[:, CAUSAL[:1]]) * [0.6, -0.3, 0]
    Y += noise if errors == "normal" else standard(np.exp(0.4 * noise))
    model = families.ESTIMATORS["multitask"](WIDTH).fit(genotypes(calls), Y)
    chosen = set(model.selected_groups_)
    assert (max(blocks) > 1) == divided
    assert found_and_false(model.selected_groups_, CAUSAL // WIDTH) == (len(CAUSAL), 0)

    def left(groups):
        columns = np.column_stack([np.ones(N), calls[:, np.isin(WINDOWS, list(groups))]])
        return Y - columns @ np.linalg.solve(columns.T @ columns, columns.T @ Y)

    def wilks(groups):
        return N * np.linalg.slogdet(np.cov(left(groups).T))[1]

    np.testing.assert_allclose(model.predict(calls), Y - left(chosen), atol=1e-6)
    if errors == "normal":  # otherwise importance is of the transformed traits
        rises = np.array([wilks(chosen - {j}) for j in model.selected_groups_]) - wilks(chosen)
        np.testing.assert_allclose(
            model.summary()["importance"], rises, rtol=0.02 if divided else 1e-6
        )


@pytest.mark.parametrize("ridge", [0, 0.1])
def test_cross_validation(ridge, blocks, rng, monkeypatch):
    calls, _, y = design("linked", rng)
    model = GroupSplicingRegressor(WIDTH, criterion="cv", cv=3, ridge=ridge, max_size=40)
    exact = in_one_block(monkeypatch, lambda: model.fit(calls, y).path_)
    path = model.fit(calls, y).path_
    assert blocks[-1] > 3
    assert found_and_false(model.selected_groups_, CAUSAL // WIDTH)[0] == len(CAUSAL)
    assert len(model.selected_groups_) <= len(CAUSAL) + 3
    for column in ("loss", "criterion"):
        np.testing.assert_allclose(path[column], exact[column], rtol=0.02)
