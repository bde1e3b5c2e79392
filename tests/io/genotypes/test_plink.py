import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import cross_val_score

from gsplice_gpu import GroupSplicingRegressor
from gsplice_gpu.io import read_plink
from tests.support.data import imputed, random_calls, write_plink
from tests.support.study import needs_plink2, plink2


@needs_plink2
def test_the_reader_agrees_with_plink2s_export(tmp_path):
    plink2(f"--dummy 37 23 0.1 acgt --seed 1 --make-bed --out {tmp_path}/d")
    plink2(f"--bfile {tmp_path}/d --export A --out {tmp_path}/d")
    ours, theirs = read_plink(tmp_path / "d"), pd.read_csv(tmp_path / "d.raw", sep="\t")
    # plink2 counts the allele that it names in the heading: column 6 of the .bim.
    assert (
        theirs.columns[6:].tolist()
        == (ours.variants["id"] + "_" + ours.variants["allele2"]).tolist()
    )
    assert theirs["IID"].tolist() == ours.samples["iid"].tolist()
    np.testing.assert_array_equal(ours.to_numpy(), 2 - theirs.iloc[:, 6:])


@given(st.integers(1, 12), st.integers(1, 5), st.data())
def test_subsets_index_like_numpy(tmp_path, n, p, data):
    calls = random_calls(np.random.default_rng(n), n, p, missing=0.2)
    genotypes = read_plink(write_plink(tmp_path / f"s{n}_{p}", calls))
    masks = st.lists(st.booleans(), min_size=n, max_size=n)
    rows = data.draw(st.slices(n) | masks | st.lists(st.integers(-n, n - 1), min_size=1))
    columns = data.draw(st.slices(p))
    view = genotypes[rows][:, columns]
    np.testing.assert_array_equal(view.to_numpy(), calls[rows][:, columns])
    assert view.samples["iid"].tolist() == [f"I{i}" for i in np.arange(n)[rows]]


def test_views_work_in_scikit_learn_and_pickle_as_paths(tmp_path, rng):
    calls = random_calls(rng, 400, 400)
    genotypes, y = read_plink(write_plink(tmp_path / "s", calls)), imputed(calls)[:, 3]
    model = GroupSplicingRegressor({"gene": ["rs3", "rs4"], "other": ["rs9"]})
    assert cross_val_score(model, genotypes, y, cv=2).min() > 0.99
    assert calls.size // 4 > len(pickle.dumps(genotypes._beds)) + 30_000


def test_untidy_fam_and_bim(tmp_path, rng):
    calls = random_calls(rng, 2, 4)
    write_plink(tmp_path / "s", calls)
    (tmp_path / "s.fam").write_bytes(
        b'\xef\xbb\xbf01 007 0 0 1 2.5 NA 7\r\n\r\n NA\t"x 0 0 2 -9 1 8\r\n'
    )
    (tmp_path / "s.bim").write_text(
        "2 . 0 9 A G\n1 . 0 -9 T 0\nX rs1 0 1e+05 NA C\n1 rs1 0 0 AT A\n"
    )
    genotypes = read_plink(tmp_path / "s.bed")
    assert genotypes.samples[["fid", "iid", "PHENO3"]].to_numpy().tolist() == [
        ["01", "007", "7"],
        ["NA", '"x', "8"],
    ]
    assert genotypes.variants["pos"].tolist() == [9, 100_000, 0]
    assert genotypes.variants["allele1"].tolist() == ["A", "NA", "AT"]
    np.testing.assert_array_equal(genotypes.to_numpy(), calls[:, [0, 2, 3]])
    assert read_plink(tmp_path / "s", keep_unplaced=True).shape == (2, 4)


@pytest.mark.parametrize(
    ("suffix", "change", "message"),
    [
        ("bed", lambda b: b[:-2], "truncated.*take 15 bytes, and it has 13"),
        ("bed", lambda b: b + b"\0", "too long.*take 15 bytes, and it has 16"),
        ("bed", lambda b: b"abc" + b[3:], "magic number is 61 62 63.*15 bytes"),
        ("bed", lambda b: b"", "magic number is absent"),
        ("bed", lambda b: b[:2] + b"\0" + b[3:], "sample-major.*15 bytes"),
        ("bim", lambda b: b.replace(b"2000", b"2kb"), "row 2: '2kb' is not a position"),
        ("bim", lambda b: b[:-4], "row 4 has fewer fields"),
        ("fam", lambda b: b"", "needs 5 fields"),
    ],
)
def test_damaged_files(suffix, change, message, tmp_path, rng):
    write_plink(tmp_path / "s", random_calls(rng, 9, 4))
    path = tmp_path / f"s.{suffix}"
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(ValueError, match=message):
        read_plink(tmp_path / "s")
