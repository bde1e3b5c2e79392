"""The flags that several commands share, in the sections that --help shows."""

from __future__ import annotations

import click
from click import option

from .flags import (
    FILE,
    all_of,
    listed_names,
    many_files,
    number_or_cv,
    one_file,
    optional_limit,
    section,
    table_columns,
)

_COUNT, _POSITIVE = click.IntRange(0), click.IntRange(1)

sources = section(
    "Genotypes or features (give one source)",
    option(
        "--bfile",
        metavar="PREFIX",
        multiple=True,
        help="PLINK .bed, .bim and .fam files. For one fileset per chromosome, repeat the flag or "
        "quote a pattern such as 'chr*'.",
    ),
    option(
        "--pfile",
        metavar="PREFIX",
        multiple=True,
        help="PLINK 2 .pgen, .pvar and .psam files. This, --vcf and --bgen repeat as --bfile does, "
        "and need the `formats` extra.",
    ),
    option("--vcf", metavar="FILE", multiple=True, help="A VCF or BCF file."),
    option("--bgen", metavar="FILE", multiple=True, help="A BGEN file of dosages."),
    option(
        "--sample",
        type=FILE,
        multiple=True,
        help="The .sample file of --bgen: once for all, or once for each. [default: the one "
        "beside it]",
    ),
    option(
        "--hapmap", metavar="FILE", multiple=True, help="A HapMap table, as from TASSEL or GAPIT."
    ),
    option(
        "--keep-failed", is_flag=True, help="Keep the sites of --vcf or --pfile that fail FILTER."
    ),
    option(
        "--dosages/--no-dosages",
        default=None,
        help="Read the dosages of --pfile or --vcf, or their hard calls. [default: dosages if "
        "there are any]",
    ),
    option(
        "--cache",
        type=click.Path(file_okay=False),
        metavar="FOLDER",
        help="Keep the converted PGEN, VCF, BGEN or HapMap genotypes here, for later runs.",
    ),
    one_file("--matrix", "A table of numbers or a .npy file, with a row for each sample."),
    one_file(
        "--map",
        "The markers' positions, which make a --matrix of allele counts into genotypes.",
    ),
    option("--transposed", is_flag=True, help="The matrix has a row for each feature instead."),
    table_columns("--matrix-id", "[FID,]IID", "The columns that name the matrix's rows"),
)
_sample_filters = (
    many_files("--keep", "Use only these samples: FID and IID on each line, or IID alone."),
    many_files("--remove", "Leave out these samples."),
)
samples = section("Filters", *_sample_filters)


_filters = section(
    "Filters (frequencies are of the analysed samples)",
    *_sample_filters,
    many_files("--extract", "Use only the variants or features with these IDs."),
    many_files("--exclude", "Leave out the variants or features with these IDs."),
    listed_names("--chr", "Use only these chromosomes. 1-22 is a range."),
    optional_limit("--maf", 0.5, 0.01, "Leave out variants with a minor allele frequency below X."),
    option(
        "--mac",
        type=click.FloatRange(0),
        metavar="N",
        help="Leave out variants with a minor allele count below N.",
    ),
    optional_limit(
        "--geno", 1, 0.1, "Leave out variants with more than the share X of calls missing."
    ),
    option(
        "--min-info",
        type=click.FloatRange(0, 1),
        metavar="X",
        help="Leave out variants whose imputation quality is below X. That is the dosages' "
        "variance over 2p(1 - p), as for plink2's --mach-r2-filter.",
    ),
    many_files(
        "--exclude-regions", "Leave out the variants in these regions, given as for --regions."
    ),
)
_pheno_id = table_columns("--pheno-id", "[FID,]IID", "The ID columns of --pheno")
_covar_id = table_columns("--covar-id", "[FID,]IID", "The ID columns of --covar")
_beside = (
    listed_names(
        "--event-name",
        "For Cox, the column with 1 for an event and 0 if censored. The phenotype is the time.",
    ),
    option(
        "--offset-name",
        metavar="NAME",
        help="For a Poisson model, the column with the logarithm of the exposure.",
    ),
    listed_names(
        "--case-label",
        "Which of a phenotype's two values is the case, where their words do not say.",
    ),
    listed_names(
        "--missing-values",
        "Codes for a missing phenotype, covariate or allele count, such as -1,-3. none says that "
        "no other number is one, not even -9.",
    ),
)
traits_to_score = section(
    "Phenotype and covariates",
    many_files("--covar", "A table with the covariates that the model was fitted with."),
    _covar_id,
    one_file("--pheno", "A table of measured phenotypes, to report the accuracy."),
    option(
        "--pheno-name",
        metavar="NAME",
        help="The column of --pheno to compare with, or else of the matrix, .fam or .psam. "
        "[default: the model's phenotype]",
    ),
    _pheno_id,
    *_beside,
)
_traits = section(
    "Phenotype and covariates",
    one_file("--pheno", "A table of phenotypes. [default: the sixth column of the .fam]"),
    option(
        "--pheno-name",
        metavar="NAME",
        help="The column of --pheno to fit, or else of the matrix, .fam or .psam (PHENO1 is a "
        ".fam's sixth). `gsplice fit` also takes A,B,C, a range A-C, or all, and fits each on "
        "its own.",
    ),
    _pheno_id,
    option(
        "--family",
        type=click.Choice(
            ["auto", "gaussian", "binomial", "poisson", "cox", "multinomial", "multitask"]
        ),
        metavar="NAME",
        default="auto",
        help="gaussian for a quantity, binomial for cases and controls, poisson for counts, cox "
        "for survival times, multinomial for several classes, or multitask for several "
        "quantities with one set of groups. auto is binomial for a phenotype with two values, and "
        "otherwise gaussian.",
    ),
    *_beside,
    many_files("--covar", "A table of covariates. Columns of text are read as categories."),
    listed_names(
        "--covar-name",
        "The columns of --covar to use, or else of the matrix, .fam, .psam or --pheno. PC1-PC10 is "
        "a range. [default: all columns of --covar]",
    ),
    listed_names(
        "--covar-categorical",
        "Covariates whose numbers stand for categories, beside any --covar-name.",
    ),
    _covar_id,
    listed_names(
        "--condition",
        "Variants to adjust for, as allele counts, even if a filter leaves them out. They stay in "
        "the model and the scoring file.",
    ),
    many_files(
        "--condition-list",
        "A file with the IDs of such variants. One that the data lack is only a warning.",
    ),
)
_groups = section(
    "Groups (give at most one way of grouping)",
    option(
        "--window-variants",
        type=_POSITIVE,
        metavar="N",
        help="Windows of N variants, by position within each chromosome; or of N columns. "
        "[default: 20 for genotypes, 1 for a matrix]",
    ),
    option(
        "--window-kb",
        type=click.FloatRange(0.001, 1e9),
        metavar="N",
        help="Windows of N kilobases.",
    ),
    many_files(
        "--regions",
        "Genes or other regions, which may overlap: a BED, GTF or GFF3 file, or a table of ranges.",
    ),
    option(
        "--flank-kb",
        type=click.FloatRange(0, 1e9),
        metavar="N",
        default=0.0,
        help="Extend each region by N kilobases on both sides.",
    ),
    one_file(
        "--gene-sets",
        "Pathways from a .gmt file, each as the variants in its --regions. Those of over 5,000 "
        "variants are left out.",
    ),
    table_columns("--regions-columns", "CHROM,START,END[,NAME]", "The columns of --regions"),
    many_files(
        "--groups",
        "A table of variants or features and their groups, or a set file for regenie, SAIGE, "
        "EPACTS or MAGMA.",
    ),
    table_columns("--groups-columns", "FEATURE,GROUP", "The columns of --groups"),
    option(
        "--splines",
        type=_POSITIVE,
        metavar="N",
        help="Allow curved effects: expand each feature of a matrix to N spline columns.",
    ),
)
_model = section(
    "Model",
    option(
        "--effects",
        type=click.Choice(["auto", "all", "sparse", "burden", "adaptive"]),
        metavar="NAME",
        default="auto",
        help="How a selected group acts: through all its variants; sparse, through the one or few "
        "that pay for themselves; burden, through a count of its rare alleles; or adaptive, by "
        "whichever suits it best. auto is adaptive for genotypes, where the family allows it, and "
        "otherwise all.",
    ),
    option(
        "--mixed/--no-mixed",
        default=None,
        help="Fit a mixed model, with a kinship from the variants. It allows for relatives and "
        "ancestry, and predicts most polygenic traits best. [default: for genotypes, where false "
        "groups would otherwise enter]",
    ),
    one_file(
        "--grm",
        "Fit a mixed model with a kinship from GCTA (.grm.bin, .grm.sp), plink2 (.rel) or GEMMA.",
        type=str,
        metavar="FILE",
    ),
    option(
        "--locus-kb",
        type=click.FloatRange(0),
        metavar="KB",
        default=1000,
        help="In a mixed model, a group must act beyond the polygenic effect of all variants "
        "further away than this. A distance longer than the chromosome leaves the chromosome out.",
    ),
    option(
        "--prevalence",
        type=click.FloatRange(0, 1, min_open=True, max_open=True),
        metavar="P",
        help="The population's share of cases, for a heritability on the liability scale. It "
        "implies --mixed.",
    ),
    listed_names("--always-include", "Groups to keep in every model."),
    option(
        "--ridge",
        metavar="NUMBER|cv",
        default="0",
        callback=number_or_cv,
        help="Shrink the coefficients by this ridge penalty. cv tunes it, and implies --criterion "
        "cv.",
    ),
    option("--fit-intercept/--no-intercept", default=True, help="Whether there is an intercept."),
)
_selection = section(
    "How many groups are selected",
    option(
        "--criterion",
        type=click.Choice(["calibrated", "gic", "bic", "ebic", "cv"]),
        default="calibrated",
        help="calibrated keeps false groups within --error-rate. cv is cross-validation, which "
        "predicts best with --ridge cv.",
    ),
    option(
        "--error-rate",
        type=float,
        default=0.05,
        help="Family-wise error rate: the chance of selecting any group that has no effect.",
    ),
    option(
        "--fdr",
        type=click.FloatRange(0, 1, min_open=True, max_open=True),
        metavar="Q",
        help="Limit the expected share of false signals to Q, in place of the chance of any. A "
        "polygenic trait then has many more loci. Each gets a q-value.",
    ),
    option(
        "--robust/--no-robust",
        default=True,
        help="Keep that rate, and the p-values, valid for skewed traits, overdispersed counts and "
        "rare variants; and keep wild values from ruling the weights.",
    ),
    option(
        "--cv", type=click.IntRange(2), metavar="N", default=5, help="Folds for --criterion cv."
    ),
    option("--size", type=_COUNT, metavar="N", help="Select exactly N groups."),
    option(
        "--max-size",
        type=_COUNT,
        metavar="N",
        help="Select at most N groups, and list the models up to that size.",
    ),
)
_search = section(
    "Search (rarely needed)",
    option(
        "--search",
        type=click.Choice(["sequential", "golden"]),
        default="sequential",
        help="The usual search, or the paper's golden-section search over the numbers of groups.",
    ),
    option(
        "--max-exchange",
        type=_COUNT,
        metavar="N",
        default=2,
        help="The most groups that are swapped in and out in one step. 0 is forward selection.",
    ),
    option(
        "--threshold",
        type=click.Choice(["auto", "paper"]),
        default="auto",
        help="How much a swap must improve the fit: at all (auto), or by the paper's threshold.",
    ),
)
analysis = all_of(sources, _filters, _traits, _groups, _model, _selection, _search)
sumstats = section(
    "Summary statistics (the genotypes are then a panel for LD)",
    one_file("--sumstats", "The results of a GWAS, to fit in place of a phenotype."),
    option("--n", type=click.FloatRange(1), metavar="N", help="Its sample size, if it has none."),
    option("--cases", type=_POSITIVE, metavar="N", help="Or its number of cases,"),
    option("--controls", type=_POSITIVE, metavar="N", help="and of controls."),
    listed_names(
        "--sumstats-columns",
        "Headings that are not recognised, by role, such as effect_allele=ALT,beta=EFFECT.",
    ),
)
out = option("--out", metavar="PREFIX", required=True, help="The prefix of the output files.")
running = all_of(
    option(
        "--threads",
        type=_POSITIVE,
        metavar="N",
        help="CPU threads. [default: all that this job may use]",
    ),
    option("--quiet", is_flag=True, help="Print only warnings and errors."),
)
devices = all_of(
    option(
        "--device", default="auto", help="cpu, cuda or cuda:N. auto uses any GPU for large data."
    ),
    option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address."),
    option("--workers", type=_POSITIVE, metavar="N", help="Run on N local Dask processes."),
)
