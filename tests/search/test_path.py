from itertools import combinations

import numpy as np
import pytest
from scipy import stats

from gsplice_gpu import GroupSplicingRegressor
from gsplice_gpu.columns.local_scan import LocalScan
from gsplice_gpu.columns.working_set import WorkingSet
from gsplice_gpu.datasets import make_group_regression
from gsplice_gpu.io import read_plink
from gsplice_gpu.search import candidates
from tests.support.data import easy
from tests.support.paper import Paper
from tests.support.traits import linked_calls, normal_quantiles, plant


def assert_fixed_points(model, paper, every_size=False):
    for row in model.path_.itertuples():
        assert row.loss == pytest.approx(paper.loss(row.groups), rel=1e-8)
        if every_size or row.size == len(model.selected_groups_):
            for trial in paper.exchanges(row.groups):
                assert paper.loss(trial) >= row.loss * (1 - 1e-6)


@pytest.mark.filterwarnings("ignore:The criterion is best")
@pytest.mark.parametrize(
    "options",
    [{"robust": False}, {"max_size": 9}, {"max_size": 3}, {"size": 8}, {"search": "golden"}],
    ids=str,
)
@pytest.mark.parametrize("count", [100, 4])
def test_the_model_is_a_fixed_point_under_any_option(options, count, backend, monkeypatch):
    monkeypatch.setattr(candidates, "CANDIDATE_GROUPS", count)
    X, y, groups, *_ = make_group_regression(150, 300, 3, 6, noise=2, random_state=1)
    model = GroupSplicingRegressor(3, device=backend, **options).fit(X, y)
    assert_fixed_points(model, Paper(X, y, groups), every_size="search" in options)


@pytest.mark.filterwarnings("ignore:Inflation")
@pytest.mark.parametrize("seed", range(6))
def test_options_that_do_not_bind_leave_the_selection_alone(seed):
    rng = np.random.default_rng(seed)
    calls = linked_calls(rng, 700, 1500)
    y, _ = plant(rng, calls, normal_quantiles(rng, 700), 8, 0.06)
    chosen = GroupSplicingRegressor(5).fit(calls, y).selected_groups_.tolist()
    assert len(chosen) >= 5
    for max_size in (len(chosen) + 1, 40):
        model = GroupSplicingRegressor(5, max_size=max_size).fit(calls, y)
        assert model.selected_groups_.tolist() == chosen
        assert len(model.path_) == max_size + 1


@pytest.mark.filterwarnings("ignore:Inflation")
@pytest.mark.slow
def test_a_max_size_that_does_not_bind_on_the_mice(data_folder, rng):
    X = read_plink(data_folder / "mouse_hs1940")
    calls = X.to_numpy()
    for _ in range(6):
        y, _ = plant(rng, calls[:, calls.std(axis=0) > 0], rng.standard_normal(len(X)), 10, 0.03)
        free, capped = (GroupSplicingRegressor(10, max_size=m).fit(X, y) for m in (None, 25))
        assert capped.selected_groups_.tolist() == free.selected_groups_.tolist()


@pytest.mark.filterwarnings("ignore:Inflation")
def test_a_long_path_survives_trimming_the_working_set(monkeypatch):
    monkeypatch.setattr(candidates, "_STALE_COLUMNS", 0)
    trims, keep = [], WorkingSet.keep
    monkeypatch.setattr(WorkingSet, "keep", lambda *args: trims.append(keep(*args)))
    X, y, groups, *_ = make_group_regression(300, 500, 2, 40, noise=2, random_state=0)
    model = GroupSplicingRegressor(2, max_size=120).fit(X, y)
    assert trims
    assert_fixed_points(model, Paper(X, y, groups))


def test_a_fit_costs_a_few_reads(monkeypatch):
    passes, gains = [], LocalScan._gains
    monkeypatch.setattr(LocalScan, "_gains", lambda *args: passes.append(1) or gains(*args))
    X, y, *_ = make_group_regression(400, 1000, 4, 8, noise=1, random_state=0)
    assert len(GroupSplicingRegressor(4).fit(X, y).path_) > 8
    assert 1 <= len(passes) <= 3


def test_criteria_follow_their_formulas():
    X, y, groups, *_ = make_group_regression(150, 24, [1, 2, 5] * 8, 4, noise=1, random_state=3)
    n, J, ranks = 150, 24, np.bincount(groups)

    def calibrated(selected):
        dof, penalty = n - 1, 0.0
        for k in sorted(ranks[selected]):
            penalty -= n * np.log(1 - stats.beta.isf(0.01 / J, k / 2, (dof - k) / 2))
            dof -= k
        return penalty

    penalties = {
        "calibrated": calibrated,
        "gic": lambda s: ranks[s].sum() * np.log(J) * np.log(np.log(n)) - n * np.log(2),
        "bic": lambda s: ranks[s].sum() * np.log(n),
        "ebic": lambda s: (
            ranks[s].sum() * np.log(n) + 2 * np.log(stats.binom.pmf(len(s), J, 0.5) * 2**J)
        ),
    }
    for name, penalty in penalties.items():
        model = GroupSplicingRegressor(groups, criterion=name, error_rate=0.01).fit(X, y)
        path = model.path_
        expected = n * np.log(2 * path["loss"]) + [penalty(list(s)) for s in path["groups"]]
        np.testing.assert_allclose(path["criterion"], expected, atol=1e-6)
        assert set(model.selected_groups_) == set(path["groups"][expected.idxmin()])


@pytest.mark.parametrize("sizes", [1, 5, 20, 100, "mixed"])
@pytest.mark.slow
def test_noise_enters_in_about_five_percent_of_data_sets(sizes, rng):
    sizes = np.geomspace(1, 100, 8).astype(int) if sizes == "mixed" else [sizes] * (2 + 60 // sizes)
    groups = np.repeat(np.arange(len(sizes)), sizes)
    X, trials = rng.standard_normal((130, len(groups))), 150
    model = GroupSplicingRegressor(groups)
    fits = (model.fit(X, rng.standard_normal(130)) for _ in range(trials))
    entered = sum(len(fit.selected_groups_) > 0 for fit in fits)
    assert 1 <= entered <= stats.binom.isf(0.01, trials, 0.05)


def test_small_true_groups_are_not_crowded_out_by_wide_noise(rng):
    groups = np.repeat(np.arange(43), [1] * 3 + [60] * 40)
    X = rng.standard_normal((400, len(groups)))
    y = 0.3 * X[:, :3].sum(axis=1) + rng.standard_normal(400)
    assert set(GroupSplicingRegressor(groups).fit(X, y).selected_groups_) == {0, 1, 2}


def test_max_size_is_walked_in_full_and_warns_when_it_binds():
    X, y, *_ = easy()
    assert list(GroupSplicingRegressor(3, max_size=15).fit(X, y).path_["size"]) == list(range(16))
    assert len(GroupSplicingRegressor(3).fit(X, y).path_) < 12
    with pytest.warns(UserWarning, match="Raise max_size"):
        assert len(GroupSplicingRegressor(3, max_size=2).fit(X, y).selected_groups_) == 2


@pytest.mark.parametrize("robust", [True, False])
def test_a_proxy_that_enters_first_is_dropped_again(robust, rng):
    X = rng.standard_normal((200, 20))
    y = X[:, :6].sum(axis=1)
    X[:, 19] = y + 0.7 * X[:, 19]
    target = y + 0.01 * rng.standard_normal(200)
    model = GroupSplicingRegressor(robust=robust).fit(X, target)
    assert GroupSplicingRegressor(size=1).fit(X, target).selected_groups_.tolist() == [19]
    assert set(model.selected_groups_) == set(range(6))


@pytest.mark.filterwarnings("ignore:The criterion is best")
@pytest.mark.parametrize("seed", range(5))
def test_with_max_size_each_row_is_spliced(seed):
    """Column 0 is the best alone, but as the sum of two others it is in no larger model."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((150, 8))
    y = X[:, 1] + X[:, 2] + 0.5 * X[:, 3] + 0.5 * rng.standard_normal(150)
    X[:, 0] = X[:, 1] + X[:, 2] + 0.7 * X[:, 0]
    paper = Paper(X, y, np.arange(8))
    path = GroupSplicingRegressor(max_size=4, robust=False).fit(X, y).path_
    assert path["groups"][1] == (0,)
    assert set(path["groups"][3]) == set(min(combinations(range(8), 3), key=paper.loss))
    for row in path.itertuples():
        assert row.loss == pytest.approx(paper.loss(row.groups))
        swaps = (own for own in paper.exchanges(set(row.groups)) if len(own) == row.size)
        assert min(map(paper.loss, swaps), default=np.inf) >= row.loss * (1 - 1e-7)
