"""HapMap text, and allele counts with a map, give what the same calls in a .bed give."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gsplice_gpu import GroupSplicingRegressor, io
from tests.support.study import gsplice, refused, table

MARKERS = pd.DataFrame({"id": [f"rs{j}" for j in range(60)], "chrom": 1})
MARKERS["pos"] = 1000 * (MARKERS.index + 1)
FLAGS = "--maf 0.1 --chr 1 --pheno p.tsv"


@pytest.fixture
def expected(study):
    study.write("p.tsv", study.ids[["IID"]].assign(y=study.y))
    return study.fit(FLAGS, groups="--window-kb 5")


def hapmap(study, words):
    calls = np.array(words)[np.nan_to_num(study.calls, nan=3).astype(int)]
    about = {"rs#": MARKERS["id"], "alleles": "G/A", "chrom": 1, "pos": MARKERS["pos"]}
    about |= dict.fromkeys(["strand", "assembly#", "center", "protLSID", "assayLSID"])
    about |= dict.fromkeys(["panelLSID", "QCcode"])
    return pd.DataFrame(about).join(pd.DataFrame(calls.T, columns=study.ids["IID"]))


def counts(study, missing=np.nan):
    calls = np.nan_to_num(study.calls, nan=missing)
    return study.ids[["IID"]].join(pd.DataFrame(calls, columns=MARKERS["id"]))


@pytest.mark.parametrize(
    ("words", "separator"),
    [
        ("GG AG AA NN", "\t"),
        ("G R A N", "\t"),
        ("g/g g/a a/a --", ","),
        ("GG GA AA NA", ";"),
    ],
)
def test_hapmap(words, separator, study, expected):
    study.write("l.hmp.txt", hapmap(study, words.split()), sep=separator)
    found = study.fit(FLAGS, source="--hapmap l.hmp.txt", groups="--window-kb 5")
    pd.testing.assert_series_equal(found, expected)
    for name, source in (("a", "--hapmap l.hmp.txt"), ("b", "--bfile s")):
        gsplice(f"predict {source} --model out.model.json --out {name}")
    np.testing.assert_allclose(*(table(f"{name}.pred.tsv")["prediction"] for name in "ab"))


def test_hapmap_alleles_and_faults(study):
    rows = ["m1 A/G 1 5 AA AT GT", "m2 NA 1 6 CC TT C", "m3 +/- 1 7 + 0 -", "m4 A/- 1 8 AA -- NN"]
    Path("h").write_text("\n".join(["rs# alleles chrom pos a b c", *rows]))
    X = io.read_hapmap("h")
    assert "".join(X.variants["allele1"]) == "GTT--"
    expected = [[0, 0, 1], [0, 1, 1], [0, 2, 0], [0, 1, 2], [0, 2, np.nan]]
    np.testing.assert_array_equal(X.to_numpy().T, expected)
    assert "Give it to --hapmap" in refused("fit --matrix h --transposed --out o")
    Path("h").write_text(Path("h").read_text().replace("TT", "TTTC"))
    assert "line 3: 'TTTC' is not a diploid call" in refused("fit --hapmap h --out o")
    assert "not a HapMap table" in refused("fit --hapmap s.bim --out o")


@pytest.mark.parametrize(
    "layout",
    [
        lambda m: m.set_axis(["SNP", "Chromosome", "Position"], axis=1)[::-1].to_csv(index=False),
        lambda m: m.assign(pos=m["pos"] / 1e6).set_axis(["marker", "LG", "cM"], axis=1).to_csv(),
        lambda m: m.assign(cm=0)[["chrom", "id", "cm", "pos"]].to_csv(header=False, index=False),
        lambda m: m[["id", "pos", "chrom"]].to_csv(sep=" ", header=False, index=False),
        lambda m: m.assign(bp=m.pop("pos").map("{:,}".format)).to_csv(sep=";").replace(",", "."),
        lambda _: Path("s.bim").read_text(),
    ],
)
def test_maps(layout, study, expected):
    study.write("g.csv", counts(study), sep=",")
    Path("map").write_text(layout(MARKERS.copy()))
    found = study.fit(FLAGS, source="--matrix g.csv --map map", groups="--window-kb 5")
    pd.testing.assert_series_equal(found, expected)


@pytest.mark.parametrize("code", [9, 5, -1, np.nan])
def test_codes_for_a_missing_call(code, study, expected):
    study.write("g.tsv", counts(study, code).assign(trait=study.y))
    source = "--matrix g.tsv --pheno-name trait"
    mapped = study.fit("--maf 0.1", source=f"{source} --map s.bim", groups="--window-kb 5")
    pd.testing.assert_series_equal(mapped, expected)
    pd.testing.assert_series_equal(study.fit(source=source), study.fit(), atol=1e-6)


def test_other_codings(study):
    np.save("g.npy", study.calls - 1)
    np.testing.assert_array_equal(io.read_counts("g.npy", "s.bim").to_numpy(), study.calls)
    counts(study, 3).set_index("IID").T.to_csv("t.csv")
    with pytest.raises(ValueError, match=r"line \d+, column 'I\d+': 3 is not a diploid's"):
        io.read_counts("t.csv", "s.bim", transposed=True)
    X = io.read_counts("t.csv", "s.bim", transposed=True, missing_values=[3])
    np.testing.assert_array_equal(X.to_numpy(), study.calls)
    assert "give --transposed" in refused("fit --matrix t.csv --map s.bim --out o")
    MARKERS.join(pd.DataFrame(study.calls.T - 1, columns=study.ids["IID"])).to_csv(
        "own", index=False
    )
    X = io.read_counts("own", "own", transposed=True)
    np.testing.assert_array_equal(X.to_numpy(), study.calls)
    np.save("g.npy", np.nan_to_num(study.calls.clip(0, 1), nan=-1))
    assert "If -1 is a missing call" in refused("fit --matrix g.npy --map s.bim --out o")
    np.save("g.npy", study.dense)
    np.testing.assert_allclose(io.read_counts("g.npy", "s.bim").to_numpy(), study.dense, atol=0.004)
    with pytest.raises(ValueError, match="only 0, 1, 2 and 9"):
        GroupSplicingRegressor(5).fit(np.nan_to_num(study.calls, nan=9), study.y)


def test_a_mixed_model_from_counts(study, expected):
    study.write("g.tsv", counts(study, 9))
    found = study.fit(f"{FLAGS} --mixed", source="--matrix g.tsv --map s.bim")
    pd.testing.assert_series_equal(found, study.fit(f"{FLAGS} --mixed"))
