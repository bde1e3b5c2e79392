import gzip

import numpy as np
import pytest

from gsplice_gpu.io import read_pgen, read_vcf
from tests.support.study import needs_plink2, plink2

VCF = """\
##fileformat=VCFv4.2
##contig=<ID=1>
##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">
##FORMAT=<ID=DS,Number=A,Type=Float,Description="Dosage">
#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT a 007 c
1 10 plain A G . . . GT:DS 0/0:0.4 0|1:0.6 1/1:1.6
1 20 multi A G,T . . . GT 0/2 1/2 0/0
1 30 . C T . . . GT ./. ./1 1
1 40 fixed C . . . . GT 0/0 0/0 0
""".replace(" ", "\t")
CALLS = [[0, np.nan, 0], [1, np.nan, 0], [2, 2, 0]]


def assert_read(genotypes, caplog):
    np.testing.assert_array_equal(genotypes.to_numpy(), CALLS)
    assert genotypes.samples["iid"].tolist() == ["a", "007", "c"]
    assert genotypes.variants.iloc[1].tolist() == ["1", ".", 30, "T", "C"]
    assert "1 multi-allelic site is left out" in caplog.text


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


@needs_plink2
def test_pgen_hard_calls(tmp_path, caplog):
    (tmp_path / "v.vcf").write_text(VCF)
    plink2(f"--vcf {tmp_path}/v.vcf --vcf-half-call missing --make-pgen vzs --out {tmp_path}/p")
    assert_read(read_pgen(tmp_path / "p"), caplog)
    pgen = tmp_path / "p.pgen"
    pgen.write_bytes(pgen.read_bytes()[:-3])
    with pytest.raises(ValueError, match="cannot be read"):
        read_pgen(tmp_path / "p")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (VCF + "1\t50\t.\tA\tG\t.\t.\t.\tDS\t0\t1\t2\n", "no GT field at 1:50"),
        (VCF + "1\t50\t.\tA\tG\t.\t.\t.\tGT\t0/0/1\t0/0\t0/0\n", "polyploid"),
        (VCF + "1\t50\t.\tA\tG\t.\t.\t.\tGT\t0/0", "truncated or damaged after 1:40"),
        (VCF + "1\t50\t.\tA", "1:50|1:40"),
        ("a,b\n1,2\n", "not a readable VCF"),
    ],
)
def test_bad_vcf(content, message, tmp_path):
    (tmp_path / "v.vcf").write_text(content)
    with pytest.raises(ValueError, match=message):
        read_vcf(tmp_path / "v.vcf", dosages=False)
