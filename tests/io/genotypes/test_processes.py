"""Conversion in several processes, against that in one."""

import gzip
from contextlib import contextmanager, nullcontext
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gsplice_gpu.backend import threads
from gsplice_gpu.io import read_bgen, read_pgen, read_vcf
from gsplice_gpu.io.genotypes import conversion
from tests.support.study import needs_plink2, plink2

N, P = 9, 23
HEADER = """\
##fileformat=VCFv4.2
##contig=<ID=1>
##contig=<ID=X>
##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">
##FORMAT=<ID=DS,Number=A,Type=Float,Description="Dosage">
#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT """ + " ".join(f"s{i}" for i in range(N))


@pytest.fixture
def shared(monkeypatch, tmp_path):
    """A context in which two processes take four sites at a time."""
    monkeypatch.chdir(tmp_path)

    @contextmanager
    def context():
        with monkeypatch.context() as patch, threads.exactly(2):
            for name, value in {"SHARED_FROM": 0, "_RUN_ENTRIES": 0, "_FEWEST_SITES": 4}.items():
                patch.setattr(conversion, name, value)
            yield

    return context


def lines(rng):
    """Site 5 is multi-allelic."""
    for site in range(P):
        cells = [f"{c // 2}/{min(c, 1)}:{abs(c - 0.05):.2f}" for c in rng.integers(3, size=N)]
        fields = "G,T . . . GT" + " 1/2" * N if site == 5 else "G . . . GT:DS " + " ".join(cells)
        yield f"1 {site + 1} v{site} A {fields}"


def text(rows):
    return "\n".join([HEADER, *rows, ""]).replace(" ", "\t").encode()


@needs_plink2
@pytest.mark.parametrize("name", ["v.vcf.gz", "e.bcf", "e.pgen", "e.bgen"])
@pytest.mark.slow
def test_two_processes_give_the_same_genotypes(name, shared, rng, monkeypatch):
    Path("v.vcf.gz").write_bytes(gzip.compress(text(rows := list(lines(rng)))))
    Path("plain.vcf").write_bytes(text(rows[:5] + rows[6:]))
    plink2("--vcf plain.vcf dosage=DS --make-pgen --out e")
    plink2("--pfile e --export bcf vcf-dosage=DS --out e")
    plink2("--pfile e --export bgen-1.2 --out e")
    readers = {".pgen": partial(read_pgen, dosages=True), ".bgen": read_bgen}
    read = partial(readers.get(Path(name).suffix, partial(read_vcf, dosages=True)), name)
    alone = read()
    monkeypatch.setattr(conversion.Coding, "pack", None)  # in this process alone
    with shared():
        together = read(cache="cache")
    assert together.shape == (N, P + (1 if name == "v.vcf.gz" else -1))
    np.testing.assert_array_equal(together.to_numpy(), alone.to_numpy())
    pd.testing.assert_frame_equal(together.variants, alone.variants)


@pytest.mark.parametrize(
    ("fault", "message"),
    [("line", "damaged at 1:13"), ("dosage", "a dosage at 1:13 is 7"), ("gzip", "truncated")],
)
@pytest.mark.slow
def test_a_workers_error_is_raised_and_leaves_no_cache(fault, message, shared, rng):
    rows = list(lines(rng)) * 40  # more than htslib reads with the header
    rows[12] = {"line": rows[12][:40], "dosage": rows[12][:-4] + "7"}.get(fault, rows[12])
    Path("v.vcf.gz").write_bytes(gzip.compress(text(rows))[: -30 if fault == "gzip" else None])
    with shared(), pytest.raises(ValueError, match=message):
        read_vcf("v.vcf.gz", dosages=True, cache="cache")
    assert not list(Path("cache").glob("*"))


@pytest.mark.slow
def test_a_warning_of_both_workers_is_logged_once(shared, caplog):
    rows = [f"X {at + 1} . A G . . . DS" + " 0.1" * N for at in range(P)]
    Path("v.vcf").write_bytes(text(rows))
    with shared():
        assert read_vcf("v.vcf", dosages=True).shape == (N, P)
    assert caplog.text.count("nothing tells which samples are haploid") == 1


def bgzip(data, rng):
    """In blocks of any length, some of them empty."""
    ends = np.sort(rng.integers(len(data), size=len(data) // 150))
    blocks = []
    for start, end in pairwise([0, *ends, len(data), len(data)]):
        packed = gzip.compress(data[start:end])[10:]
        length = (len(packed) + 17).to_bytes(2, "little")
        blocks.append(b"\x1f\x8b\x08\x04" + bytes(6) + b"\x06\0BC\x02\0" + length + packed)
    return b"".join(blocks)


@pytest.mark.parametrize("kind", ["plain", "gzip", "bgzip", "joined", "crlf"])
@pytest.mark.parametrize("sites", [1, 3, 100])
def test_neither_packing_nor_the_length_of_a_run_matters(kind, sites, tmp_path, monkeypatch, rng):
    data, header = text(lines(rng)), text([])
    (tmp_path / "clean").write_bytes(data)
    expected = read_vcf(tmp_path / "clean")
    packed = {
        "plain": data[:-1],
        "gzip": gzip.compress(data),
        "bgzip": bgzip(data, rng),
        "joined": bgzip(header, rng) + gzip.compress(data.removeprefix(header)),
        "crlf": b"\xef\xbb\xbf" + data.replace(b"\n", b"\r\n") + b"\r\n",
    }
    (tmp_path / "v.vcf.gz").write_bytes(packed[kind])
    monkeypatch.setattr(conversion, "_FEWEST_SITES", sites)
    monkeypatch.setattr(conversion, "_RUN_ENTRIES", 0)
    found = read_vcf(tmp_path / "v.vcf.gz")
    np.testing.assert_array_equal(found.to_numpy(), expected.to_numpy())
    pd.testing.assert_frame_equal(found.variants, expected.variants)
    pd.testing.assert_frame_equal(found.samples, expected.samples)


@pytest.mark.parametrize("fault", [None, "cut", "bytes"])
@pytest.mark.slow
def test_two_processes_share_a_bgzip_file(fault, shared, rng):
    packed = bytearray(bgzip(text(list(lines(rng)) * 60), rng))
    Path("whole.vcf.gz").write_bytes(packed)
    if fault == "bytes":
        middle = packed.index(b"BC\x02\0", len(packed) * 3 // 4)
        packed[middle + 8 : middle + 12] = b"junk"
    Path("v.vcf.gz").write_bytes(packed[: -50 if fault == "cut" else None])
    alone = read_vcf("whole.vcf.gz", dosages=True)
    with shared(), pytest.raises(ValueError, match="damaged") if fault else nullcontext():
        together = read_vcf("v.vcf.gz", dosages=True)
        np.testing.assert_array_equal(together.to_numpy(), alone.to_numpy())
        pd.testing.assert_frame_equal(together.variants, alone.variants)
