"""Conversion in several processes, against that in one."""

import gzip
import os
from contextlib import contextmanager, nullcontext
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gsplice_gpu.backend import threads
from gsplice_gpu.io import read_bgen, read_pgen, read_vcf
from gsplice_gpu.io.genotypes import conversion, vcf_text, workers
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
            for name, value in {"SHARED_FROM": 0, "_CHUNK_ENTRIES": 0, "_FEWEST_SITES": 4}.items():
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
    alone, counts, in_turn = read(), [], workers.in_turn
    monkeypatch.setattr(
        workers, "in_turn", lambda tasks: counts.append(len(tasks)) or in_turn(tasks)
    )
    with shared():
        together = read(cache="cache")
    assert counts == [2]
    assert together.shape == (N, P - 1)
    np.testing.assert_array_equal(together.to_numpy(), alone.to_numpy())
    pd.testing.assert_frame_equal(together.variants, alone.variants)
    if name == "v.vcf.gz":
        np.testing.assert_array_equal(together._split.to_numpy(), np.ones((N, 2)))


@pytest.mark.parametrize(
    ("fault", "message"),
    [("line", "damaged after 1:12"), ("dosage", "a dosage at 1:13 is 7"), ("gzip", "truncated")],
)
@pytest.mark.slow
def test_a_workers_error_is_raised_and_leaves_no_cache(fault, message, shared, rng):
    rows = list(lines(rng)) * 40  # more than htslib reads with the header
    rows[12] = {"line": rows[12][:40], "dosage": rows[12][:-4] + "7"}.get(fault, rows[12])
    Path("v.vcf.gz").write_bytes(gzip.compress(text(rows))[: -30 if fault == "gzip" else None])
    with shared(), pytest.raises(ValueError, match=message):
        read_vcf("v.vcf.gz", dosages=True, cache="cache")
    assert not list(Path("cache").glob("*"))


def test_a_warning_of_both_workers_is_logged_once(shared, caplog):
    rows = [f"X {at + 1} . A G . . . DS" + " 0.1" * N for at in range(P)]
    Path("v.vcf").write_bytes(text(rows))
    with shared():
        assert read_vcf("v.vcf", dosages=True).shape == (N, P)
    assert caplog.text.count("nothing tells which samples are haploid") == 1


def test_a_worker_that_dies_is_reported():
    with pytest.raises(OSError, match="ended with status 3"):
        list(workers.in_turn([partial(os._exit, 3)]))


def bgzip(data, rng):
    """In blocks of any length, some of them empty."""
    ends = np.sort(rng.integers(len(data), size=len(data) // 150))
    blocks = []
    for start, end in pairwise([0, *ends, len(data), len(data)]):
        packed = gzip.compress(data[start:end])[10:]
        length = (len(packed) + 17).to_bytes(2, "little")
        blocks.append(b"\x1f\x8b\x08\x04" + bytes(6) + b"\x06\0BC\x02\0" + length + packed)
    return b"".join(blocks)


@pytest.mark.parametrize("kind", ["plain", "gzip", "bgzip"])
@pytest.mark.parametrize("seed", range(8))
def test_the_pieces_of_a_vcf_have_each_line_once(kind, seed, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(vcf_text, "_BLOCK", int(rng.integers(20, 400)))
    data, header = text(lines(rng))[: -1 if seed % 2 else None], text([])
    packed = {"plain": data, "gzip": gzip.compress(data), "bgzip": bgzip(data, rng)}[kind]
    (path := tmp_path / "v").write_bytes(packed)
    unpack, found = gzip.decompress if kind == "bgzip" else bytes, {}
    for reader in range(3):
        for number, piece in vcf_text.pieces(str(path), 300, conversion.Share(reader, 3, 0).has):
            own = unpack(Path(piece).read_bytes())
            assert own.startswith(header)
            found[number] = own.removeprefix(header)
    parts = [found[number] for number in range(len(found))]
    assert len(parts) > 2
    assert b"".join([header, *parts]) == data
    assert all(part.endswith(b"\n") for part in list(filter(None, parts))[:-1])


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
