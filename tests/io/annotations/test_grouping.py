import gzip

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gsplice_gpu.io.annotations.grouping import in_regions, windows
from gsplice_gpu.io.annotations.regions import read_regions


def variants(*places):
    return pd.DataFrame(places, columns=["chrom", "pos"])


def members(index):
    return {label: sorted(index.members(j).tolist()) for j, label in enumerate(index.labels)}


# Each says that gene G covers bases 100 to 200 of the X chromosome.
REGIONS = {
    "r.bed": "track name=genes\nchrX\t99\t200\tG\t0\t+\n",
    "r.bed.gz": "chrX\t99\t150\tG\nchrX\t120\t200\tG\n",
    "r.txt": "23 100 200 G\n",
    "r.gtf": '#!build\nX\ts\tgene\t100\t200\t.\t-\t.\tgene_id "E1"; gene_name "G";\n'
    'X\ts\texon\t1\t999\t.\t-\t.\tgene_id "E1"; gene_name "G";\n',
    "exons.gtf": 'x\ts\texon\t100\t110\t.\t+\t.\tgene_id "G";\n'
    'x\ts\texon\t190\t200\t.\t+\t.\tgene_id "G";\n',
    "r.gff3": "##gff-version 3\nX\ts\tchromosome\t1\t999\t.\t.\t.\tID=c;Name=X\n"
    "X\ts\tncRNA_gene\t100\t200\t.\t+\t.\tID=gene:E1;Name=%47\n##FASTA\n>X\nACGT\n",
}


@pytest.mark.parametrize("spelling", ["X", "23", "chrX"])
@pytest.mark.parametrize("name", REGIONS)
def test_spellings_and_both_boundaries(name, spelling, tmp_path):
    encode = gzip.compress if name.endswith("gz") else bytes
    (tmp_path / name).write_bytes(encode(REGIONS[name].encode()))
    places = variants(*((spelling, pos) for pos in (201, 200, 99, 100, 202)), ("1", 150))
    regions = read_regions(tmp_path / name)
    assert members(in_regions(places, regions, 0)) == {"G": [1, 3]}
    assert members(in_regions(places, regions, 0.001)) == {"G": [0, 1, 2, 3]}


def test_23_is_not_x_in_a_species_that_has_both():
    regions = pd.DataFrame({"chrom": ["23", "X"], "start": 1, "end": 9, "name": ["auto", "sex"]})
    regions = regions.assign(id="", key=regions["name"])
    assert members(in_regions(variants(("23", 5)), regions, 0)) == {"auto": [0]}


def test_no_overlap_shows_both_sides():
    regions = pd.DataFrame({"chrom": ["NC_000001.11"], "start": 5, "end": 90, "name": "G"})
    with pytest.raises(ValueError, match=r"variants span '1:10-70'.*span 'NC_000001.11:5-90'"):
        in_regions(variants(("1", 70), ("1", 10)), regions, 0)


@given(
    st.lists(st.tuples(st.sampled_from("12X"), st.integers(1, 5000)), min_size=1), st.integers(1, 4)
)
def test_windows_partition_unsorted_variants_by_position(places, count):
    by_count, by_length = [], {}
    for chrom in dict.fromkeys(chrom for chrom, _ in places):
        own = sorted(
            (j for j, place in enumerate(places) if place[0] == chrom), key=places.__getitem__
        )
        by_count += [sorted(own[k : k + count]) for k in range(0, len(own), count)]
    for j, (chrom, pos) in enumerate(places):
        by_length.setdefault((chrom, (pos - 1) // 1000), []).append(j)
    table = variants(*places)
    assert list(members(windows(table, count=count, kb=None)).values()) == by_count
    assert sorted(members(windows(table, count=None, kb=1)).values()) == sorted(by_length.values())
