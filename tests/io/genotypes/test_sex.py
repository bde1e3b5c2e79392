"""Sex is a covariate beside X and Y, and Y is of males alone, however the files show it."""

import numpy as np
import pandas as pd
import pytest

from gsplice_gpu import GroupSplicingClassifier, GroupSplicingRegressor, credible_sets, io
from gsplice_gpu.io.genotypes.sex import Sexes
from tests.support.data import write_plink
from tests.support.study import gsplice, table

N = 400
MALE = np.arange(N) % 2 == 0


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def calls_of(rng, copies=2, women_on_y=np.nan):
    """40 variants on an autosome, 60 on X and 20 on Y."""
    first, second = rng.random((2, N, 120)) < rng.uniform(0.2, 0.5, 120)
    calls = first + 1.0 * second
    calls[MALE, 40:] = copies * first[MALE, 40:]
    calls[~MALE, 100:] = women_on_y
    return calls


def written(tmp_path, calls, names=("1", "X", "Y"), stated=True, y=None):
    chromosomes = np.repeat(names, [40, 60, 20])
    bim = [(c, f"rs{j}", 3_000_000 + j, "A", "G") for j, c in enumerate(chromosomes)]
    write_plink(tmp_path / "s", calls, y, bim)
    fam = pd.read_csv("s.fam", sep=" ", header=None)
    fam[4] = np.where(MALE, 1, 2) * stated
    fam.to_csv("s.fam", sep=" ", header=False, index=False)
    return io.read_plink("s")


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize("names", [("1", "chrX", "chrY"), ("22", "23", "24")])
def test_the_sexes_and_their_chromosomes_are_found(names, copies, stated, tmp_path, rng):
    sexes = Sexes.of(written(tmp_path, calls_of(rng, copies), names, stated))
    assert (sorted(sexes.linked), sexes.limited) == (list(names[1:]), {names[2]: 1})
    np.testing.assert_array_equal(sexes.male, MALE)


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize("inbred", [True, False])
def test_a_fishs_last_autosomes_are_no_sex_chromosomes(inbred, stated, tmp_path, rng):
    calls = rng.binomial(2 - inbred, rng.uniform(0.05, 0.5, 120), (N, 120)) * (1.0 + inbred)
    calls[rng.random(calls.shape) < 0.1] = np.nan
    assert not Sexes.of(written(tmp_path, calls, ("22", "23", "24"), stated)).linked


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.slow
def test_a_disease_of_men_does_not_select_x(stated, tmp_path, rng):
    X = written(tmp_path, calls := calls_of(rng, women_on_y=0), stated=stated)
    risks, model = np.where(MALE, 0.4, 0.02), GroupSplicingClassifier(5, mixed=False)
    false = [len(model.fit(X, rng.random(N) < risks).selected_groups_) > 0 for _ in range(200)]
    assert np.mean(false) <= 0.08
    risks = np.where(MALE, 0.15 + 0.3 * calls[:, 62], 0.02)
    assert np.mean([model.fit(X, rng.random(N) < risks).coef_[62] > 0 for _ in range(10)]) >= 0.9


@pytest.mark.parametrize("women_on_y", [np.nan, 0, 2])
@pytest.mark.parametrize("flags", ["", "--covar-name sex"])
def test_y_is_tested_and_filtered_in_men_alone(flags, women_on_y, tmp_path, rng):
    calls = calls_of(rng, women_on_y=women_on_y)
    y = (3 + 0.6 * np.nan_to_num(calls[:, 110])) * MALE + 0.5 * rng.standard_normal(N)
    X = written(tmp_path, calls, y=y)
    gsplice(f"fit --bfile s --window-variants 5 --geno 0.1 {flags} --out m")
    weights = table("m.coef.tsv").set_index("id")["weight"]
    assert weights.to_dict() == pytest.approx(
        {"rs110": np.polyfit(calls[MALE, 110], y[MALE], 1)[0]}
    )
    gsplice("predict --bfile s --model m.model.json --out new")
    scored, model = table("new.pred.tsv"), GroupSplicingRegressor(5).fit(X, y)
    assert (scored["call_rate"] == 1).all()
    np.testing.assert_allclose(scored["prediction"][~MALE], y[~MALE].mean())
    np.testing.assert_allclose(scored["prediction"], model.predict(X), atol=1e-6)
    io.save_model(model, "python.json")
    np.testing.assert_allclose(io.load_model("python.json").predict(X), model.predict(X))
    assert model.covariate_coef_.size == 0
    assert credible_sets(model, X, y)["lead"].tolist() == ["rs110"]


def test_one_stated_sex_gives_way_only_to_two_clear_kinds(tmp_path, rng):
    X = written(tmp_path, calls_of(rng))
    X.samples["sex"] = "1"
    np.testing.assert_array_equal(Sexes.of(X).male, MALE)
    assert (Sexes.of(X[MALE]).male == 1).all()
