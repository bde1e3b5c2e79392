"""Kinships that name their samples, in another order than the genotypes have them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import io as scipy_io
from scipy import sparse

from gsplice_gpu.io.genotypes.kinship import KinshipFile
from tests.support.data import write_plink
from tests.support.study import gsplice, needs_plink2, plink2

N = 24
K = np.kron(np.eye(N // 4), np.full((4, 4), 0.5)) + 0.5 * np.eye(N)
K[-1, :-1] = K[:-1, -1] = 0  # this one is in no pair
ORDER = np.random.default_rng(0).permutation(N)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def joined(name, ids):
    file = KinshipFile(name)
    matrix = file.read(file.rows_for(pd.DataFrame({"fid": "f", "iid": np.array(ids)[ORDER]})))
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def pairs(ids, header, factor, diagonal=False, line="{} {} {}"):
    listed = zip(*np.nonzero(np.triu(K, not diagonal)), strict=True)
    rows = (line.format(ids[i], ids[j], factor * K[i, j]) for i, j in listed)
    Path("k.txt").write_text("\n".join([header, *rows, ""]))


def frame(ids):
    return pd.DataFrame(K, ids, ids)


def beside(ids, name, write):
    write()
    Path(name).write_text("\n".join([*ids, ""]))


def market():
    with open("k.txt", "wb") as file:
        scipy_io.mmwrite(file, sparse.coo_array(K), symmetry="symmetric")


LAYOUTS = {
    "pandas": lambda ids: frame(ids).to_csv("k.txt"),
    "a separator at the end": lambda ids: frame(ids).to_csv("k.txt", lineterminator=",\n"),
    "a named index": lambda ids: frame(ids).to_csv("k.txt", sep="\t", index_label="IID"),
    "write.table": lambda ids: frame(ids).to_csv("k.txt", sep=" ", index_label=False, quoting=2),
    "write.csv2": lambda ids: frame(ids).to_csv("k.txt", sep=";", decimal=",", quoting=2),
    "R's column names": lambda ids: frame(ids).add_prefix("X").to_csv("k.txt"),
    "column names": lambda ids: frame(ids).to_csv("k.txt", index=False),
    "row names": lambda ids: frame(ids).to_csv("k.txt", header=False, sep="\t"),
    "row numbers": lambda ids: frame(ids).reset_index(drop=True).to_csv("k.txt"),
    "columns in another order": lambda ids: frame(ids).iloc[:, ::-1].to_csv("k.txt"),
    "IDs beside it": lambda ids: beside(ids, "k.txt.id", lambda: np.savetxt("k.txt", K)),
    "SAIGE": lambda ids: beside(ids, "k.txt.sampleIDs.txt", market),
    "kinship pairs": lambda ids: pairs(ids, "ID1 ID2 Kinship", 0.5),
    "relatedness pairs": lambda ids: pairs(ids, "id_1,id_2,relatedness", 1, line="{},{},{}"),
    "unheaded pairs": lambda ids: pairs(ids, "", 1),
    "pairs with a diagonal": lambda ids: pairs(ids, "", 0.5, diagonal=True),
    "KING's .kin": lambda ids: pairs(
        ids, "FID ID1 ID2 Phi Kinship Error", 0.5, line="f {} {} 0.1 {} 0"
    ),
    "PLINK's .genome": lambda ids: pairs(
        ids, "FID1 IID1 FID2 IID2 RT PI_HAT RATIO", 1, line="f {} f {} FS {} NA"
    ),
}


@pytest.mark.parametrize("stem", ["s", "10"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_joined_by_id(layout, stem):
    LAYOUTS[layout](ids := [f"{stem}{i}" for i in range(N)])
    np.testing.assert_allclose(joined("k.txt", ids), K[np.ix_(ORDER, ORDER)])


@needs_plink2
@pytest.mark.parametrize(
    "flag", ["", " square", " square0", " bin", " bin4 triangle", " triangle bin", "-table"]
)
def test_plink2s_king_coefficients(flag, rng):
    parents = rng.random((N // 4, 2, 2, 3000)) < 0.4
    passed = rng.integers(2, size=(N // 4, 2, 4, 3000))
    calls = np.take_along_axis(parents, passed, axis=2).sum(axis=1).reshape(N, -1).astype(float)
    ids = [("f", f"s{i}") for i in range(N)]
    write_plink(Path("s"), calls, ids=ids)
    plink2(f"--bfile s --make-king{flag} --out k")
    expected = np.kron(np.eye(N // 4), np.full((4, 4), 0.5)) + 0.5 * np.eye(N)
    found = joined("k", [iid for _, iid in ids])
    np.testing.assert_allclose(found, expected[np.ix_(ORDER, ORDER)], atol=0.17)
    write_plink(Path("s"), calls[:, :50], rng.normal(size=N), ids=ids)
    assert "heritability" in gsplice("fit --bfile s --window-variants 1 --grm k --out m")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a b\nc d\n", "not recognised"),
        ("name,age,sex,site\na,3,m,1\nb,5,f,2\nc,1,f,2\nd,1,f,2\ne,1,f,2\n", "not recognised"),
        ("a b 0.25\na c 0.125\nb d 0.25\nd e 0.25\n", "nothing tells the scale"),
        ("%%MatrixMarket matrix coordinate real symmetric\n1 1 1\n1 1 1\n", "sampleIDs.txt"),
    ],
)
def test_what_is_not_recognised_is_refused(content, message):
    Path("k.txt").write_text(content)
    with pytest.raises(ValueError, match=message):
        KinshipFile("k.txt")
