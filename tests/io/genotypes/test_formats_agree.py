"""One data set, with X, Y, MT and missing calls, in every format that plink2 exports."""

import json
import logging
import re
import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gsplice_gpu.io import read_bgen, read_pgen, read_plink, read_vcf
from tests.support.study import gsplice, needs_plink2, plink2, refused, table

pytestmark = needs_plink2
N, CHROMOSOMES = 120, ["1"] * 10 + ["X"] * 80 + ["Y"] * 5 + ["MT"] * 5
STEP = 1 / 127 + 1e-3
FIT = "fit --window-variants 5 --size 1 --out m"


@pytest.fixture
def dosages(tmp_path, monkeypatch):
    """Those of the fileset d, by plink2's own table. Males are homozygous but for some noise."""
    monkeypatch.chdir(tmp_path)
    rng, male = np.random.default_rng(0), np.arange(N) % 2 == 0
    haploid = np.array([male if c == "X" else np.full(N, c != "1") for c in CHROMOSOMES])
    alleles = rng.random((2, *haploid.shape)) < rng.uniform(0.02, 0.5, (len(haploid), 1))
    noise = rng.exponential(0.15, haploid.shape) * (rng.random(haploid.shape) < 0.5)
    values = (alleles[0] + 1.0 * np.where(haploid, *alleles)) * (1 - noise.clip(0, 0.5)) + noise / 4
    values[(rng.random(values.shape) < 0.03) | np.outer(np.equal(CHROMOSOMES, "Y"), ~male)] = np.nan
    rows = [
        f"v{j} C A {c} {100 * j + 1} " + " ".join(f"{v:.3f}" for v in row).replace("nan", "NA")
        for j, (c, row) in enumerate(zip(CHROMOSOMES, values, strict=True))
    ]
    Path("d.txt").write_text("\n".join([*rows, ""]))
    Path("d.fam").write_text("".join(f"0 s{i} 0 0 {2 - male[i]} -9\n" for i in range(N)))
    columns = "noheader format=1 ref-last chr-col-num=4 pos-col-num=5 skip2=2"
    plink2(f"--import-dosage d.txt {columns} --psam d.fam --make-pgen --out d")
    pd.DataFrame({"IID": [f"s{i}" for i in range(N)], "y": rng.normal(size=N)}).to_csv("y.csv")
    return values.T


def keep_fields(path, wanted):
    lines = []
    for line in Path(path).read_text().splitlines():
        cells = line.split("\t")
        if not line.startswith("#"):
            places = [
                at for at, name in enumerate(cells[8].split(":")) if name in wanted.split(":")
            ]
            cells[8:] = (":".join(cell.split(":")[at] for at in places) for cell in cells[8:])
        lines.append("\t".join(cells))
    Path(path).write_text("\n".join([*lines, ""]))


@pytest.mark.parametrize("kind", ["vcf", "bcf"])
@pytest.mark.parametrize("field", ["DS", "DS-force", "GP", "HDS", "HDS-force"])
def test_vcf_and_bcf(kind, field, dosages):
    plink2(f"--pfile d --export {kind} vcf-dosage={field} --out e")
    np.testing.assert_allclose(read_pgen("d", dosages=True).to_numpy(), dosages, atol=STEP)
    np.testing.assert_allclose(read_vcf(f"e.{kind}", dosages=True).to_numpy(), dosages, atol=STEP)
    plink2("--pfile d --make-bed --out e")
    np.testing.assert_array_equal(
        read_vcf(f"e.{kind}", dosages=False).to_numpy(), read_plink("e").to_numpy()
    )


@pytest.mark.parametrize("fields", ["HDS", "GT:HDS", "DS:HDS", "DS"])
def test_a_vcf_with_fewer_fields(fields, dosages, caplog):
    plink2("--pfile d --export vcf vcf-dosage=HDS-force --out e")
    keep_fields("e.vcf", fields)
    np.testing.assert_allclose(read_vcf("e.vcf", dosages=True).to_numpy(), dosages, atol=STEP)
    assert ("60 samples whose DS never exceeds 1" in caplog.text) == (fields == "DS")


def test_haploid_calls_whose_dosages_run_to_two(dosages):
    """Also at the rare variants, where no dosage shows that scale."""
    plink2("--pfile d --export vcf vcf-dosage=DS-force --out e")
    dosages[:, 20] = np.minimum(dosages[:, 20], 0.4)
    lines = Path("e.vcf").read_text().splitlines()
    for j, line in enumerate(lines[-len(CHROMOSOMES) :]):
        cells = line.split("\t")
        pairs = zip(cells[9:], dosages[:, j], strict=True)
        cells[9:] = (f"{cell.split(':')[0]}:{v:.3f}".replace("nan", ".") for cell, v in pairs)
        lines[j - len(CHROMOSOMES)] = "\t".join(cells)
    Path("e.vcf").write_text("\n".join([*lines, ""]))
    np.testing.assert_allclose(read_vcf("e.vcf", dosages=True).to_numpy(), dosages, atol=STEP)


@pytest.mark.parametrize("version", ["1.1", "1.2", "1.3", "1.2 bits=10"])
def test_bgen(version, dosages):
    plink2(f"--pfile d --export bgen-{version} ref-first --out e")
    np.testing.assert_allclose(read_bgen("e.bgen").to_numpy(), dosages, atol=STEP)


def write_bgen_1_1(name, probabilities, first=0):
    """With no chromosomes. `probabilities` is (variants, samples, 3)."""
    count, n, _ = probabilities.shape
    content = struct.pack("<4I4sI", 20, 20, count, n, b"bgen", 4)
    for j, own in enumerate(probabilities, first):
        label = f"rs{j}".encode()
        content += struct.pack(f"<IHH{len(label)}sHI", n, 0, len(label), label, 0, j - first + 1)
        content += b"\1\0\0\0A\1\0\0\0G" + np.round(32768 * own).astype("<u2").tobytes()
    Path(f"{name}.bgen").write_bytes(content)
    Path(f"{name}.sample").write_text("ID\n0\n" + "".join(f"s{i}\n" for i in range(n)))


def test_probabilities_that_add_up_to_less_than_one(dosages, monkeypatch):
    write_bgen_1_1("e", np.array([[[0.9, 0, 0], [0, 0.4, 0.4], [0, 0, 0]]]))
    monkeypatch.setattr(logging.root, "handlers", [])
    np.testing.assert_allclose(read_bgen("e.bgen").to_numpy().ravel(), [0, 1.5, np.nan], atol=STEP)
    assert not logging.root.handlers


def test_no_window_spans_files_that_name_no_chromosome(dosages, rng):
    for number in (1, 2):
        write_bgen_1_1(f"part{number}", rng.dirichlet([1] * 3, (7, N)), 7 * number)
    assert "do not give their variants' chromosome" in gsplice(
        f"{FIT} --bgen 'part*.bgen' --pheno y.csv"
    )
    assert table("m.tests.tsv")["size"].tolist() == [5, 2, 5, 2]


def test_a_sample_file_for_each_bgen(dosages):
    Path("gone.txt").write_text("s3\ns50\n")
    plink2("--pfile d --chr 1 --export bgen-1.1 ref-first --out a")
    plink2("--pfile d --chr X --remove gone.txt --export bgen-1.1 ref-first --out b")
    lists = [Path(f"{name}.sample").rename(f"{name}.txt") for name in "ab"]
    expected = np.delete(dosages, [3, 50], 0)[:, :90]
    found = read_bgen(["a.bgen", "b.bgen"], sample=lists).to_numpy()
    np.testing.assert_allclose(found, expected, atol=STEP)
    flags = f"{FIT} --pheno y.csv --bgen a.bgen --bgen b.bgen --sample a.txt --sample b.txt"
    assert "118 samples and 90 variants" in gsplice(flags)
    assert "3 sample files for 2" in refused(f"{flags} --sample a.txt")


@pytest.mark.parametrize("ids", ["ID_1 ID_2", "FID IID", "id_1\tid_2"])
def test_a_bgens_own_sample_file_is_read_as_any_table_is(ids, dosages, rng):
    plink2("--pfile d --chr 1 --export bgen-1.1 --out e")
    rows = (f"f{i // 4} s{i} 0 {i % 3} {rng.normal():.3f}\n" for i in range(N))
    Path("e.sample").write_text(f"{ids} missing site y\n0 0 0 D P\n" + "".join(rows))
    gsplice(f"{FIT} --bgen e.bgen --covar-name site")
    own = Path("m.model.json").read_text()
    gsplice(f"{FIT} --bgen e.bgen --pheno e.sample --covar e.sample")
    assert own == Path("m.model.json").read_text()
    assert json.loads(own)["covariates"][0]["levels"] == ["0", "1", "2"]


@pytest.mark.parametrize("kernels", [False, True])
def test_min_info_is_plink2s_mach_r2(kernels, dosages, request):
    if kernels:
        request.getfixturevalue("compiled")
    plink2("--pfile d --chr 1 --mach-r2-filter 0.82 2 --write-snplist --out kept")
    output = gsplice(
        "fit --pfile d --dosages --pheno y.csv --chr 1 --min-info 0.82 --window-variants 1 --out m"
    )
    kept = Path("kept.snplist").read_text().split()
    assert 1 < len(kept) < 10
    assert [f"v{start // 100}" for start in table("m.tests.tsv")["start"]] == kept
    assert re.search(rf"--min-info removes \d+ variants, and {len(kept)} remain", output)
    assert "these are hard calls" in refused(
        f"{FIT} --no-dosages --pfile d --pheno y.csv --min-info 0.1"
    )
