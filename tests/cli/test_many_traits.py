"""Several traits in one command, each against its own run."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gsplice_gpu.designs.packed import PackedDesign
from gsplice_gpu.io.genotypes.kinship import KinshipFile
from gsplice_gpu.io.output import file_names
from tests.support.data import random_calls, write_plink
from tests.support.study import gsplice, refused, table

FIT = "fit --bfile s --pheno p.txt --window-variants 5"


@pytest.fixture
def traits(study):
    noise = np.random.default_rng(2).standard_normal((4, 201))
    frame = study.ids.assign(
        A=study.y,
        B=np.exp(study.dense[:, 41] + 0.5 * noise[0]),
        C=(study.dense[:, 12] + 0.5 * noise[1] > 0.8) + 1,
        D=np.where(np.arange(201) % 7, study.dense[:, 12] + noise[2], np.nan),
        E=noise[3],
    )
    study.write("p.txt", frame)
    study.write("c.txt", study.covariates)
    return frame


def assert_as_alone(names, flags=""):
    for name in names:
        gsplice(f"{FIT} --pheno-name {name} {flags} --out one")
        for path in Path().glob("one.*.tsv"):
            ours = table(path.name.replace("one", f"many.{name}"))
            pd.testing.assert_frame_equal(ours, table(path), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "flags", ["--covar c.txt --credible-sets --maf 0.1", "--mixed", "--criterion cv", "--ridge 0.1"]
)
def test_each_result_is_that_of_its_own_run(flags, traits):
    gsplice(f"{FIT} --pheno-name all {flags} --out many")
    summary = table("many.traits.tsv").set_index("trait")
    assert summary["samples"].to_dict() == {"A": 201, "B": 201, "C": 201, "D": 172, "E": 201}
    for name in "BCDE":
        assert_as_alone([name], flags)
        assert summary["selected"][name] == len(table("one.groups.tsv"))
        assert re.findall(r" (.) is read as ", Path(f"many.{name}.log").read_text()) == [name]


def test_traits_with_the_same_samples_are_factored_once(traits, monkeypatch):
    calls, moments = [], PackedDesign.moments
    monkeypatch.setattr(PackedDesign, "moments", lambda *a: calls.append(1) or moments(*a))
    gsplice(f"{FIT} --pheno-name A --out one")
    alone = len(calls)
    gsplice(f"{FIT} --pheno-name A,B,E --out many")
    assert len(calls) == 2 * alone > 0


@pytest.fixture
def gappy(study, traits):
    """Nine traits on eight sets of samples, and more variants than a working set holds."""
    rng = np.random.default_rng(3)
    write_plink(Path("s"), np.hstack([study.calls, random_calls(rng, 201, 3000)]), study.y)
    values = study.dense[:, [12, 41]] @ rng.uniform(0.7, 1, (2, 9)) + rng.normal(0, 0.5, (201, 9))
    values[:, 1], values[:, 2] = np.exp(values[:, 1]), (values[:, 2] > 1.2) + 1
    gaps = rng.random((201, 8)) < np.linspace(0.05, 0.4, 8)
    frame = pd.DataFrame(values).mask(gaps[:, [*range(8), 0]]).add_prefix("T")
    study.write("p.txt", study.ids.join(frame))
    return list(frame)


@pytest.mark.slow
def test_traits_that_miss_different_samples(gappy):
    flags = "--covar c.txt --maf 0.1"
    gsplice(f"{FIT} --pheno-name all {flags} --out many")
    assert_as_alone(gappy, flags)


@pytest.mark.parametrize("name", ["k.txt", "k.grm.sp"])
def test_a_kinship_file_is_read_once_whatever_the_samples(name, study, traits, monkeypatch):
    kinship = np.kron(np.eye(67), np.full((3, 3), 0.5)) + np.eye(201) / 2
    np.savetxt("k.txt", kinship)
    order, pairs = np.random.default_rng(0).permutation(201), np.tril_indices(201)
    listed = np.column_stack([*pairs, kinship[np.ix_(order, order)][pairs]])
    np.savetxt("k.grm.sp", listed[listed[:, 2] > 0], fmt="%g")
    study.ids.iloc[order].to_csv("k.grm.id", sep="\t", header=False, index=False)
    reads, reader = [], "_text" if name == "k.txt" else "_pairs"
    plain = getattr(KinshipFile, reader)
    monkeypatch.setattr(KinshipFile, reader, lambda *a, **k: reads.append(1) or plain(*a, **k))
    gsplice(f"{FIT} --pheno-name A,D --grm {name} --out many")
    assert len(reads) == 1
    gsplice(f"{FIT} --pheno-name D --grm {name} --out one")
    pd.testing.assert_frame_equal(table("many.D.tests.tsv"), table("one.tests.tsv"))


def test_a_fault_in_the_kinship_fails_only_the_traits_of_that_sample(traits):
    kinship = np.kron(np.eye(67), np.full((3, 3), 0.5)) + np.eye(201) / 2
    kinship[7, 7] = np.nan  # D is missing there
    np.savetxt("k.txt", kinship)
    assert "1 of 2 traits" in refused(f"{FIT} --pheno-name A,D --grm k.txt --out o")
    assert table("o.traits.tsv")["status"].tolist() == ["failed", "fitted"]


def test_a_failure_loses_no_other_trait(study, traits):
    study.write("p.txt", traits.assign(B=3.0, D=["?!", *traits["D"][1:]]))
    assert "2 of 4 traits could not be fitted: B, D" in refused(
        f"{FIT} --pheno-name A-D --out o"
    ).replace("'", "")
    summary = table("o.traits.tsv")
    assert summary["status"].tolist() == ["fitted", "failed", "fitted", "failed"]
    assert "for every sample" in summary["error"][1]
    assert sorted(path.name for path in Path().glob("o.*.json")) == [
        "o.A.model.json",
        "o.C.model.json",
    ]


def test_names(study, traits):
    names = {"A": "../up", "B": "=x/y", "C": "all", "D": "a,b.1", "E": "age"}
    study.write("p.txt", traits.rename(columns=names))
    for name in ("all", "a,b.1"):  # a column's own name comes first
        gsplice(f"{FIT} --pheno-name {name} --out one")
        assert not Path("one.traits.tsv").exists()
    study.write("p.txt", traits.rename(columns=names | {"C": "C"}))
    gsplice(f"{FIT} --pheno-name all --covar p.txt --covar-name age --out o")
    summary = table("o.traits.tsv")
    assert summary["prefix"].tolist() == ["o._up", "o._x_y", "o.C", "o.a_b.1"]
    assert summary["trait"][1] == "'=x/y"
    assert "takes one phenotype" in refused(f"stability{FIT[3:]} --pheno-name C,age --out o")


@given(st.lists(st.text(max_size=200) | st.sampled_from(["a", "A", "a_2", "a/", "a_"]), max_size=8))
def test_file_names_are_safe_and_distinct(names):
    made = file_names(names)
    assert len({name.casefold() for name in made}) == len(names)
    assert all(name and len(name.encode()) < 110 and not set(name) & set("/\\ \0") for name in made)
