"""`fit_summary`, against fits of the genotypes and against the truth."""

import pickle

import numpy as np
import pytest
from scipy import stats

from gsplice_gpu import GroupSplicingRegressor, credible_sets, io
from gsplice_gpu.linkage import blocks
from tests.support.summaries import CAUSAL, EACH, N, calls, packed, panel, scan, trait
from tests.support.traits import standard

NAMES = {f"rs{j}" for j in CAUSAL}


def fit(table, X=None, groups=None, **options):
    return GroupSplicingRegressor(groups, **options).fit_summary(table, panel() if X is None else X)


def chosen(model):
    return np.flatnonzero(model.coef_).tolist()


@pytest.mark.parametrize("effects", ["sparse", "all", "adaptive"])
def test_the_study_itself_gives_the_fit_of_its_genotypes(effects):
    X, y = packed(calls()[:N]), trait(1)
    theirs = GroupSplicingRegressor(10, effects=effects, mixed=False).fit(X, y[:N])
    ours = fit(scan(y), X, 10, effects=effects)
    assert set(ours.selected_groups_) == set(theirs.selected_groups_) == {4, 10, 33, 34}
    assert np.corrcoef(ours.predict(panel()), theirs.predict(panel()))[0, 1] > 0.995
    found, right = (own.group_tests()["minus_log10_p"] for own in (ours, theirs))
    assert np.corrcoef(found, right)[0, 1] > 0.99


def test_other_people_give_the_joint_weights_and_the_leads_own_tests(backend):
    table, y = scan(y := trait(1)), y
    model = fit(table, device=backend)
    assert chosen(model) == CAUSAL
    joint = np.linalg.lstsq(calls()[:N, CAUSAL] - calls()[:N, CAUSAL].mean(axis=0), y[:N])[0]
    np.testing.assert_allclose(model.coef_[CAUSAL], joint, rtol=0.1)
    assert model.predict(packed(calls()[:N])).mean() == pytest.approx(0, abs=1e-9)
    leads = model.summary().set_index("lead")
    given = table.set_index("rsid").loc[leads.index]
    np.testing.assert_allclose(leads[["lead_effect", "lead_se"]], given[["beta", "standard_error"]])
    z = given["beta"] / given["standard_error"]
    np.testing.assert_allclose(leads["lead_p"], 2 * stats.norm.sf(z.abs()), rtol=1e-6)


@pytest.mark.parametrize("size", [100, 1000])
def test_strong_signals_bring_no_false_ones(size):
    """They explain half of the variance, which must not lower the bar on the other chromosomes."""
    fits = [
        fit(scan(trait(seed, [0.6, -0.5, 0.6], [40, 100, 330])), panel(size)) for seed in range(8)
    ]
    assert all({40, 100, 330} <= set(chosen(model)) for model in fits)
    assert sum(len(chosen(model)) - 3 for model in fits) <= 2


@pytest.mark.slow
@pytest.mark.parametrize("effects", ["auto", "all"])
def test_noise_rarely_selects_and_a_planted_effect_does(effects):
    def selects(y):
        return len(fit(scan(y), panel(200), effects=effects).selected_groups_) > 0

    assert np.mean([selects(trait(seed, causal=[])) for seed in range(200)]) <= 0.07
    assert np.mean([selects(trait(j, [0.11], [j])) for j in range(5, 600, 30)]) >= 0.8


def test_flipped_alleles_and_a_smaller_n_bring_no_false_signal(rng):
    y = trait(2, [0.6, -0.12, 0.12, 0.3])
    table, half = scan(y), scan(y, slice(N // 2))
    others = np.setdiff1d(np.arange(len(table)), CAUSAL)
    table.loc[rows] = half.loc[rows := rng.choice(others, 120, replace=False)]
    table.loc[[38, 41, 44, 343, 348], "beta"] *= -1
    assert chosen(fit(table)) == CAUSAL
    assert chosen(fit(table.assign(n=N))) == CAUSAL  # the standard errors tell


def test_z_alone_gives_effects_in_standard_deviations():
    table = scan(y := 3 * trait(1))
    alone = table.drop(columns=["beta", "standard_error"]).assign(
        z=table["beta"] / table["standard_error"]
    )
    np.testing.assert_allclose(fit(alone).coef_ * y.std(), fit(table).coef_, rtol=0.1)


def test_inflation_is_taken_out():
    table = scan(trait(3, [0.3], [40]))
    assert chosen(fit(table.assign(standard_error=table["standard_error"] / 2.5))) == [40]


def test_statistics_that_do_not_fit_the_panel_are_refused(rng):
    table = scan(trait(1)).drop(columns="effect_allele_frequency")
    with pytest.raises(ValueError, match="The panel does not fit the statistics"):
        fit(table.assign(beta=table["beta"] * rng.choice([-1, 1], len(table))))
    with pytest.raises(ValueError, match="has 50 samples, and LD needs at least 100"):
        fit(table, panel(50))


def test_statistics_that_follow_the_panels_ancestry_are_refused(rng):
    frequencies = rng.uniform(0.2, 0.8, 600) + rng.normal(0, 0.05, (2, 600))
    people = rng.binomial(2, frequencies.clip(0.01, 0.99)[np.arange(1000) % 2])
    table = scan(trait(1)).drop(columns=["beta", "standard_error", "effect_allele_frequency"])
    noise = rng.standard_normal(600)
    assert chosen(fit(table.assign(z=noise + 8 * (np.arange(600) == 7)), packed(people))) == [7]
    with pytest.raises(ValueError, match="Ancestry confounds the statistics"):
        fit(table.assign(z=noise + 20 * np.subtract(*frequencies)), packed(people))


def test_order_and_cuts_change_nothing(rng, monkeypatch):
    table, order = scan(trait(1)), rng.permutation(600)
    usual = fit(table)
    shuffled = fit(table.iloc[::-1], panel()[rng.permutation(1000), order])
    np.testing.assert_allclose(shuffled.coef_, usual.coef_[order], rtol=1e-6)
    monkeypatch.setattr(blocks, "BLOCK_VARIANTS", 60)
    monkeypatch.setattr(blocks, "_AROUND", 3)
    np.testing.assert_allclose(fit(table, groups=1, effects="sparse").coef_, usual.coef_, rtol=0.03)


def test_sizes_forced_groups_and_sets_across_chromosomes():
    table = scan(trait(1))
    assert chosen(fit(table, size=1)) == [345]
    assert fit(table, max_size=7).path_["size"].tolist() == list(range(8))
    assert 59 in fit(table, groups=10, always_include=59).selected_groups_
    sets = {"both": [*range(35, 45), *range(340, 350)], "none": range(EACH, EACH + 20)}
    assert fit(table, groups=sets).selected_groups_.tolist() == ["both"]
    paper = fit(table, groups=10, criterion="gic", threshold="paper", size=2)
    assert 34 in paper.selected_groups_


def test_a_burden_of_rare_variants(rng):
    people = rng.binomial(2, 0.005, (N + 3000, 600)).astype(float)
    y = 0.35 * people[:N, 200:220].sum(axis=1) + rng.standard_normal(N)
    z = standard(people[:N]).T @ standard(y) / np.sqrt(N)
    table = scan(trait(1))[["rsid", "effect_allele", "other_allele", "n"]].assign(z=z)
    found = fit(table, packed(people[N:]), 20).summary()
    assert found[["group", "effect"]].to_numpy().tolist() == [[10, "burden"]]


def test_credible_sets_hold_the_causes_and_share_between_copies():
    people = calls()[N:].copy()
    people[:, 41] = people[:, 40]
    table = scan(trait(1))
    table.iloc[41, 5:] = table.iloc[40, 5:]
    sets = credible_sets(fit(table, X := packed(people)), table, X).set_index("lead")["probability"]
    assert set(sets.index) >= NAMES
    assert sets[["rs40", "rs41"]].tolist() == pytest.approx([0.5, 0.5], abs=0.02)


def test_polygenic_weights_predict_better_and_are_stored(rng, tmp_path):
    causal = rng.choice(600, 100, replace=False)
    y = trait(4, rng.normal(0, 0.04, 100), causal)
    plain, mixed = fit(scan(y), panel(500)), fit(scan(y), panel(500), mixed=True)
    X = packed(calls()[N + 500 :])
    r2, better = (np.corrcoef(own.predict(X), y[N + 500 :])[0, 1] ** 2 for own in (plain, mixed))
    assert better > r2 + 0.015
    assert (plain.mixed_, mixed.heritability_) == (False, pytest.approx(1 - 1 / y.var(), abs=0.04))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(mixed)).predict(X), mixed.predict(X))
    io.save_model(mixed, tmp_path / "m.json")
    X.samples["iid"] = list(map(str, range(len(X))))
    np.testing.assert_allclose(
        io.load_model(tmp_path / "m.json").predict(X), mixed.predict(X), atol=1e-9
    )


@pytest.mark.parametrize(
    "options",
    [{"ridge": 0.1}, {"criterion": "cv"}, {"robust": False}, {"fit_intercept": False}],
    ids=str,
)
def test_options_that_need_individuals(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}=.* needs individual data"):
        fit(scan(trait(1)), **options)
