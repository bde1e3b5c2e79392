"""Other tools' files of genes and groups, each of which describes the same three genes."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gsplice_gpu.io.annotations.grouping import from_lists, in_regions
from gsplice_gpu.io.annotations.regions import read_regions

VARIANTS = pd.DataFrame(
    {
        "chrom": list("111112222"),
        "id": [f"rs{j}" for j in range(9)],
        "pos": [100, 150, 200, 201, 300, 100, 150, 200, 250],
        "allele1": "A",
        "allele2": "G",
    }
)
GENES = {"TP53": [0, 1, 2], "KRAS": [3, 4], "MYC": [5, 6, 7, 8]}


def members(index):
    return {label: sorted(index.members(j).tolist()) for j, label in enumerate(index.labels)}


def by_gene(template, header="", glue=" ", variant="rs{j}"):
    lines = [header] * bool(header)
    for number, (gene, own) in enumerate(GENES.items()):
        rows = VARIANTS.iloc[own]
        start, end = rows["pos"].min(), rows["pos"].max()
        names = [variant.format(j=j, **VARIANTS.iloc[j]) for j in own]
        fields = {"chrom": rows["chrom"].iloc[0], "start": start, "zero": start - 1, "end": end}
        fields |= {"n": number, "m": number + 1, "strand": "+-+"[number], "sign": (-1) ** number}
        lines.append(template.format(gene=gene, all=glue.join(names), **fields))
    return "\n".join(lines) + "\n"


def by_variant(template, header=""):
    lines = [
        template.format(gene=gene, j=j, kind=["LoF", "missense"][j % 2], two=j % 2, **row)
        for gene, own in GENES.items()
        for j, row in VARIANTS.iloc[own].iterrows()
    ]
    return "\n".join([header] * bool(header) + lines) + "\n"


def regions(path, text, columns=(), variants=VARIANTS, **options):
    path.write_text(text)
    table = read_regions(path, set(variants["chrom"]), columns)
    return members(in_regions(variants, table, 0, **options))


def lists(path, text, columns=(), variants=VARIANTS):
    path.write_text(text)
    return members(from_lists([(path, columns)], variants))


GTF = '{chrom}\ts\t%s\t{start}\t{end}\t.\t{strand}\t.\tgene_id "E{n}"; gene_name "{gene}";'
REGIONS = {
    "BioMart": by_gene(
        "E{n}\t{gene}\t{sign}\t{end}\t{start}\t{chrom}\t1\t999\tprotein coding",
        "Gene stable ID\tGene name\tStrand\tGene end (bp)\tGene start (bp)\t"
        "Chromosome/scaffold name\tTranscript start (bp)\tTranscript end (bp)\tGene type",
    ),
    "biomaRt": by_gene(
        '"{m}","{chrom}",{start},{end},{sign},"{gene}"',
        '"","chromosome_name","start_position","end_position","strand","hgnc_symbol"',
    ),
    "GRanges": by_gene(
        '"{m}" "chr{chrom}" {start} {end} 101 "{strand}" "{gene}"',
        '"seqnames" "start" "end" "width" "strand" "gene_id"',
    ),
    "GRanges with row names": by_gene(
        "{gene}\tchr{chrom}\t{start}\t{end}\t101\t{strand}", "seqnames\tstart\tend\twidth\tstrand"
    ),
    "pandas": by_gene("{n},{chrom},{start},{end},{gene}", ",chrom,start,end,gene"),
    "a row of units": by_gene("{gene},{chrom},{start},{end},7", "gene,chr,start,end,n\n,,bp,bp,"),
    "a padded title": by_gene("{m},{chrom},{start},{end},{strand},{gene}", "Genes,,,,,"),
    "pandas without a header": by_gene("{n},{chrom},{start},{end},{gene}"),
    "UCSC refGene": by_gene(
        "5\tNM_{n}\tchr{chrom}\t{strand}\t{zero}\t{end}\t7\t8\t{gene}",
        "#bin\tname\tchrom\tstrand\ttxStart\ttxEnd\tcdsStart\tcdsEnd\tname2",
    ),
    "MAGMA": by_gene("7950{n}\t{chrom}\t{start}\t{end}\t{strand}\t{gene}"),
    "MAGMA with small IDs": by_gene("{m}\t{chrom}\t{start}\t{end}\t{strand}\t{gene}"),
    "MAGMA of four columns": by_gene("{gene} {chrom} {start} {end}"),
    "a strand before the name": by_gene("{chrom} {start} {end} {strand} {gene}"),
    "spaces over tabs": by_gene("{gene}\t{end}\t{start}\t{chrom}", "GENE STOP START CHR"),
    "unknown headings": by_gene("{chrom};{start};{end};{gene}", "Chromosom;von;bis;Gen"),
    "GTF under another name": by_gene(GTF % "gene"),
}


@pytest.mark.parametrize("layout", REGIONS)
def test_region_layouts(layout, tmp_path, caplog):
    assert regions(tmp_path / "r.txt", REGIONS[layout]) == GENES
    assert not caplog.text


LISTS = {
    "EPACTS": by_gene("{gene}\t{all}", glue="\t"),
    "EPACTS by position": by_gene("{gene} {all}", variant="{chrom}:{pos}_G/A"),
    "SAIGE": by_gene("{gene} var {all}\n{gene} anno lof lof\n{gene} weight 1 2"),
    "SAIGE by position": by_gene("{gene}\tvar\t{all}", variant="chr{chrom}:{pos}:G:A"),
    "MAGMA": by_gene("{gene}\t{chrom}:{start}:{end}\t{all}", "# window_up = 0", "\t"),
    "MAGMA with spaces": by_gene("{gene}\t{chrom}:{start}:{end}\t{all}"),
    "regenie sets": by_gene("{gene}\t{chrom}\t{start}\t{all}", glue=","),
    "regenie sets with spaces": by_gene("{gene} {chrom} {start} {all}", glue=","),
    "lists beside positions": by_gene("{chrom}\t{start}\t{gene}\t{all}", glue=","),
    "PLINK sets": by_gene("{gene}\n{all}\nEND\n", glue="\n"),
    "lists in a cell": by_gene("{gene}\t{all}", "gene\tvariants", ","),
    "lists without a header": by_gene("{gene}\t{all}", glue=","),
    "regenie annotations": by_variant("{id} {gene} mask{two}"),
    "regenie with domains": by_variant("{id} {gene} dom{two} {kind}"),
    "regenie with a tab": by_variant("{id}\t{gene} mask{two}"),
    "an annotation first": by_variant("{id}\t{kind}\t{gene}"),
    "SKAT": by_variant("{gene} {id}"),
    "SKAT with weights": by_variant("{gene} {id} 0.{j}"),
    "positions": by_variant("{id}\t{chrom}\t{pos}\t{gene}", "SNP\tCHR\tBP\tGENE"),
    "positions without a header": by_variant("{chrom} {pos} {id} {allele1} {gene}"),
    "R": by_variant('"{j}" "{id}" "{gene}"', '"snp" "set"'),
    "pandas": by_variant("{j},{id},{gene}", ",rsid,annotation"),
    "an unknown heading": by_variant("{id},{chrom},{gene},0.{j}", "marker,chr,Gen,p"),
}


@pytest.mark.parametrize("layout", LISTS)
def test_group_layouts(layout, tmp_path, caplog):
    assert lists(tmp_path / "g.txt", LISTS[layout]) == GENES
    assert not caplog.text


def test_variant_ids_with_commas_and_group_names_with_spaces_stay_whole(tmp_path):
    variants = VARIANTS.assign(id=[f"1:{j}[b37]A,G" for j in range(9)])
    for template in ("1:{j}[b37]A,G {gene} lof", "1:{j}[b37]A,G {gene}", "{gene}\t1:{j}[b37]A,G"):
        assert lists(tmp_path / "g", by_variant(template), variants=variants) == GENES
    named = lists(tmp_path / "g", by_variant("{id}\t{gene} signalling"))
    assert named == {f"{gene} signalling": own for gene, own in GENES.items()}


@pytest.mark.parametrize(
    ("read", "text", "flag", "columns"),
    [
        (lists, by_variant("{id},k{two},{gene}", "snp,kegg,go"), "groups", ["snp", "go"]),
        (lists, by_variant("{id} k{two} {gene}"), "groups", ["1", "3"]),
        (lists, by_variant("{id},1,P{two},{gene}", "snp,n,pathway,gene"), "groups", ["1", "gene"]),
        (regions, by_gene("{end} {start} {gene} {chrom}"), "regions", ["4", "2", "1", "3"]),
        (
            regions,
            by_gene("{gene},x{n},{chrom},{start},{end}", "a,b,chr,start,end"),
            "regions",
            ["chr", "start", "end", "a"],
        ),
    ],
)
def test_what_is_not_settled_is_refused_until_a_flag_settles_it(
    read, text, flag, columns, tmp_path
):
    with pytest.raises(ValueError, match=f"--{flag}-columns") as refusal:
        read(tmp_path / "f", text)
    assert " | ".join(re.split("[, ]", text.splitlines()[1])) in str(refusal.value)
    assert read(tmp_path / "f", text, columns) == GENES


EXTRAS = ["strand", "score", "colour", "Gene type", "batch", "n", "Notes"]


@given(st.data(), st.sampled_from(["regions", "lists"]), st.booleans())
def test_moving_or_adding_columns_never_changes_the_groups_silently(
    tmp_path, caplog, data, kind, known
):
    name = "gene" if known else "Gen"
    if kind == "regions":
        text, read = by_gene("{chrom},{start},{end},{gene}", f"chr,start,end,{name}"), regions
    else:
        text, read = by_variant("{id},{gene}", f"SNP,{name}"), lists
    header, *rows = (line.split(",") for line in text.splitlines())
    frame = pd.DataFrame(rows, columns=header)
    for extra in data.draw(st.lists(st.sampled_from(EXTRAS), unique=True, max_size=3)):
        values = data.draw(st.sampled_from([["1", "2"], ["+", "-"], ["red", "blue"], ["0.5"]]))
        frame[extra] = np.resize(values, len(frame))
    frame = frame[data.draw(st.permutations(list(frame)))]
    caplog.clear()
    try:
        found = read(tmp_path / "f.csv", frame.to_csv(index=data.draw(st.booleans())))
    except ValueError as error:
        assert not known
        assert "-columns" in str(error)
    else:
        assert found == GENES or (not known and "-columns" in caplog.text)


@pytest.mark.parametrize("kind", ["gene", "exon", "table"])
def test_genes_that_share_a_name_stay_apart(kind, tmp_path):
    text = by_gene(GTF % kind)
    if kind == "table":
        text = by_gene("E{n},{chrom},{start},{end},{gene}", "gene_id,chr,start,end,symbol")
    found = regions(tmp_path / "r.txt", re.sub("TP53|KRAS", "U6", text))
    assert found == {"U6_E0": GENES["TP53"], "U6_E1": GENES["KRAS"], "MYC": GENES["MYC"]}


def test_distant_copies_under_one_id_stay_apart(tmp_path):
    record = '1\ts\texon\t{}\t{}\t.\t+\t.\tgene_id "U6";\n'
    variants = pd.DataFrame({"chrom": "1", "pos": [5, 25, 4_000_000, 9_000_005]})
    text = "".join(record.format(start, start + 9) for start in (1, 21, 9_000_001))
    found = regions(tmp_path / "r.gtf", text, variants=variants)
    assert found == {"U6_1:1": [0, 1], "U6_1:9000001": [3]}


def test_a_name_on_two_chromosomes_without_ids_is_reported(tmp_path, caplog):
    text = by_gene("{chrom} {start} {end} {gene}").replace("MYC", "TP53")
    assert len(regions(tmp_path / "r.txt", text)) == 2
    assert "1 name stands on several chromosomes" in caplog.text


def test_refseq_accessions_take_their_region_records_names(tmp_path, caplog):
    region = "{0}\ts\tregion\t1\t999\t.\t+\t.\tID={0};chromosome={1};genome={2}\n"
    text = by_gene("NC_0{chrom}.1\ts\tgene\t{start}\t{end}\t.\t+\t.\tID=g{n};Name={gene}")
    text = "".join(region.format(f"NC_0{c}.1", c, "chromosome") for c in "12") + text
    text += region.format("NT_9.1", 1, "genomic") + "NT_9.1\ts\tgene\t1\t999\t.\t+\t.\tID=patch\n"
    assert regions(tmp_path / "r.gff", text) == GENES
    assert "1 region is on a chromosome that the data lack: 'NT_9.1'" in caplog.text
    accessions = VARIANTS.assign(chrom="NC_0" + VARIANTS["chrom"] + ".1")
    assert regions(tmp_path / "r.gff", text, variants=accessions) == GENES


@pytest.mark.parametrize(
    ("autosomes", "in_data", "x"), [(19, 20, 20), (29, 33, 30), (38, 39, 39), (22, 23, 23)]
)
def test_x_is_the_number_after_a_species_autosomes(autosomes, in_data, x, tmp_path):
    text = "".join(f"{c} 10 90 G{c}\n" for c in [*range(1, autosomes + 1), "X"])
    variants = pd.DataFrame({"chrom": [str(c) for c in range(1, in_data + 1)], "pos": 50})
    assert regions(tmp_path / "r", text, variants=variants)["GX"][0] == x - 1


@pytest.mark.parametrize(("listed", "in_data"), [([1, 19], 20), (range(1, 20), 22)])
def test_x_is_not_guessed(listed, in_data, tmp_path, caplog):
    text = "".join(f"{c} 10 90 G{c}\n" for c in [*listed, "X"])
    variants = pd.DataFrame({"chrom": [str(c) for c in range(1, in_data + 1)], "pos": 50})
    assert "GX" not in regions(tmp_path / "r", text, variants=variants)
    assert "1 region is on a chromosome that the data lack: 'X'" in caplog.text


def test_gene_sets(tmp_path, caplog):
    (tmp_path / "s.gmt").write_text("one\t\tTP53\tMYC\tNONE\ntwo\tabout\tE1\tMYC\nthree\t\tNONE\n")
    found = regions(tmp_path / "r.gtf", by_gene(GTF % "gene"), sets=tmp_path / "s.gmt")
    assert found == {"one": [0, 1, 2, 5, 6, 7, 8], "two": [3, 4, 5, 6, 7, 8]}
    assert "1 gene is not in the regions: 'NONE'" in caplog.text


def test_groups_that_look_wrong_are_reported(tmp_path, caplog):
    lists(tmp_path / "g", "rs0 a\nrs1 b\n")
    assert "Most variants are in no group: 7 of 9" in caplog.text
    assert "Every group has size one" in caplog.text


def test_a_list_of_nothing_but_comments_is_refused_by_name(tmp_path):
    with pytest.raises(ValueError, match="genes puts no feature in a group"):
        lists(tmp_path / "genes", "# rs0\tTP53\n# rs1\tTP53\n")
