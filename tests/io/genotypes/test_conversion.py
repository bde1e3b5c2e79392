import gzip

import numpy as np
import pytest

from gsplice_gpu.io import read_pgen, read_vcf
from tests.support.study import needs_plink2, plink2

VCF = """\
##fileformat=VCFv4.2
##contig=<ID=1>
##FILTER=<ID=LowQual,Description="Low">
##FILTER=<ID=GENOTYPED,Description="Typed">
##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">
##FORMAT=<ID=DS,Number=A,Type=Float,Description="Dosage">
#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT a 007 c
1 10 plain A G . . . GT:DS 0/0:0.4 0|1:0.6 1/1:1.6
1 20 multi A G,T . . . GT 0/2 1/2 0/0
1 30 . C T . . . GT ./. ./1 1
1 40 fixed C . . PASS;GENOTYPED . GT 0/0 0/0 0
1 45 failed C T . LowQual . GT 0/1 0/0 0/0
""".replace(" ", "\t")
HEADER = VCF[: VCF.index("1\t10")]
CALLS = [[0, 0, 1, np.nan, 0], [1, 1, 1, np.nan, 0], [2, 0, 0, 2, 0]]


@pytest.fixture(autouse=True)
def _logged(caplog):
    caplog.set_level("INFO")


def assert_read(genotypes, caplog):
    np.testing.assert_array_equal(genotypes.to_numpy(), CALLS)
    assert genotypes.samples["iid"].tolist() == ["a", "007", "c"]
    assert genotypes.variants.iloc[3].tolist() == ["1", ".", 30, "T", "C"]
    assert genotypes.variants["allele1"][1:3].tolist() == ["G", "T"]
    assert "1 variant fails FILTER, and is left out" in caplog.text


@pytest.mark.parametrize("name", ["v.vcf", "v.vcf.gz", "v.bcf"])
def test_vcf_hard_calls(name, tmp_path, caplog):
    (tmp_path / "v.vcf").write_text(VCF)
    (tmp_path / "v.vcf.gz").write_bytes(gzip.compress(VCF.encode()))
    cyvcf2 = pytest.importorskip("cyvcf2")
    reader = cyvcf2.VCF(str(tmp_path / "v.vcf"))
    writer = cyvcf2.Writer(str(tmp_path / "v.bcf"), reader, mode="wb")
    for record in reader:
        writer.write_record(record)
    writer.close()
    assert_read(read_vcf(tmp_path / name, dosages=False), caplog)
    assert read_vcf(tmp_path / name, keep_failed=True).variants["id"][5] == "failed"


@needs_plink2
def test_pgen_hard_calls(tmp_path, caplog):
    (tmp_path / "v.vcf").write_text(VCF)
    plink2(f"--vcf {tmp_path}/v.vcf --vcf-half-call missing --make-pgen vzs --out {tmp_path}/p")
    assert_read(read_pgen(tmp_path / "p"), caplog)
    assert read_pgen(tmp_path / "p", keep_failed=True).shape == (3, 6)
    pgen = tmp_path / "p.pgen"
    pgen.write_bytes(pgen.read_bytes()[:-3])
    with pytest.raises(ValueError, match="cannot be read"):
        read_pgen(tmp_path / "p")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEADER + "1 50 . A G . . . DS 0 1 2\n", "have no GT field.*give dosages=True"),
        (HEADER + "1 50 . A G . . . GT 0/0/1/1 0/0/0/0 0/1/1/1\n", "most calls are polyploid"),
        (HEADER + "1 50 . A G . q10 . GT 0/0 0/1 0/1\n", "fails FILTER.*keep_failed=True"),
        (VCF + "1 50 . A G . . . GT 0/0", "truncated or damaged at 1:50"),
        (VCF + "7 50 . A G . . . GT 0/0 |0|1 x", "truncated or damaged at 7:50"),
        (VCF + "1 50 . A", "truncated or damaged at '1.t50"),
        ("a,b\n1,2\n", "not a readable VCF"),
    ],
)
def test_bad_vcf(content, message, tmp_path):
    (tmp_path / "v.vcf").write_text(content.replace(" ", "\t"))
    with pytest.raises(ValueError, match=message):
        read_vcf(tmp_path / "v.vcf", dosages=False)


@pytest.mark.parametrize(
    ("record", "expected", "odd"),
    [
        ("DP 3 4 5", [np.nan] * 3, "3 calls are"),
        ("GT 0/0/1 0/1 1/1", [np.nan, 1, 2], "1 call is"),
        ("GT:DS 1/1/1:2.9 0/1:1 1/1:2", [np.nan, 1, 2], "1 call is"),
        ("GT:DS:GP 0/0:0:0,30,90 0/1:1:30,0,60 ./.:2:-1,3,0", [0, 1, 2], ""),
        ("GT:GP 0/0:0,30,90 0/1:3,3,60 ./.:0,0,0", [0, 1, np.nan], ""),
        ("GP 0,300,900 300,0,600 900,300,0", [0, 1, 2], ""),
        ("GT:AD:new 0/0:x:? 0/1:1.5 1/1", [0, 1, 2], ""),
        ("GT:DS |0|1:. /1/1:. |0:.", [1, 2, 0], ""),
    ],
)
def test_an_odd_record_costs_only_its_own_calls(record, expected, odd, tmp_path, caplog):
    text = VCF.replace("v4.2", "v4.4").replace("##contig=<ID=1>\n", "")
    text += f"2 3000000000 odd A G . . AF=high {record}\n".replace(" ", "\t")
    (tmp_path / "v.vcf").write_text(text)
    X = read_vcf(tmp_path / "v.vcf")
    np.testing.assert_array_equal(X.to_numpy()[:, 1:], np.column_stack([CALLS, expected])[:, 1:])
    assert X.variants["pos"].iloc[-1] == 3_000_000_000
    assert (f"{odd} read as missing" in caplog.text) == bool(odd)


def test_a_callers_gp_is_no_dosage(tmp_path, caplog):
    text = HEADER.replace("ID=DS", "ID=GP") + "1 5 . A G . . . GT:GP 0/0:0,9,50 0/1:9,1,20 1/1:.\n"
    (tmp_path / "v.vcf").write_text(text.replace(" ", "\t"))
    assert read_vcf(tmp_path / "v.vcf").to_numpy().ravel().tolist() == [0, 1, 2]
    assert "Hard calls are read" in caplog.text


@pytest.mark.parametrize(("chrom", "doubled"), [("24", False), ("26", False), ("Y", True)])
def test_a_numbered_chromosome_is_diploid_unless_it_shows_otherwise(chrom, doubled, tmp_path, rng):
    calls = rng.binomial(2, 0.2, (40, 30))
    text = HEADER.replace("a\t007\tc", "\t".join(f"s{i}" for i in range(30)))
    for at, row in enumerate(calls):
        text += "\t".join([chrom, f"{at + 1}", *".AG...", "DS", *map(str, row)]) + "\n"
    (tmp_path / "v.vcf").write_text(text)
    never_two = calls.max(axis=0) < 2
    assert never_two.any()
    expected = calls * (1 + doubled * never_two)
    np.testing.assert_array_equal(read_vcf(tmp_path / "v.vcf").to_numpy(), expected.T)
