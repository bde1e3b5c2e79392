"""The flags that several commands share, in the sections that --help shows."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from copy import copy
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import click
from click import option

FILE = click.Path(dir_okay=False, path_type=Path)
_COUNT, _POSITIVE = click.IntRange(0), click.IntRange(1)
_RANGE = re.compile(r"(; )?([\d.]+<=)?x[<>]=[\d.]+")  # click's note of a number's limits

Decorator = Callable[[Any], Any]


class Sectioned(click.Command):
    """A command whose help lists its options under the titles that `section` gave them."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Also note each flag that is given several values, of which click keeps the last."""
        given, left = list(args), super().parse_args(ctx, args)
        twins = [copy(own) for own in self.params if isinstance(own, click.Option)]
        single = [own for own in twins if not own.multiple and not own.is_flag]
        for own in single:
            own.multiple = True
        values = click.Command(self.name, params=list(twins)).make_parser(ctx).parse_args(given)[0]
        ctx.params["repeated"] = [
            f"{own.opts[0]} is given {len(listed)} times, and only the last is used: "
            f"{ctx.params[str(own.name)]}."
            for own in single
            if isinstance(listed := values.get(str(own.name)), list) and len(set(listed)) > 1
        ]
        return left

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                text = _RANGE.sub("", record[1]).removesuffix("  []")
                title = getattr(parameter, "section", "Running")
                sections.setdefault(title, []).append((record[0], text))
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records, col_max=26)


def _all_of(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def section(title: str, *options: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        known = len(getattr(command, "__click_params__", ()))
        command = _all_of(*options)(command)
        for parameter in command.__click_params__[known:]:
            parameter.section = title
        return command

    return apply


def _ridge(_context: Any, _parameter: Any, value: str) -> float | str:
    try:
        return value if value == "cv" else float(value)
    except ValueError:
        raise click.BadParameter(f"{value!r} is neither a number nor 'cv'.") from None


def _split(_context: Any, _parameter: Any, values: tuple[str, ...]) -> list[str]:
    return [name.strip() for value in values for name in value.split(",") if name.strip()]


def _lists(context: Any, parameter: Any, values: tuple[str, ...]) -> list[list[str]]:
    return [[] if value == "auto" else _split(context, parameter, (value,)) for value in values]


def _once(_context: Any, parameter: Any, values: tuple[Any, ...]) -> Any:
    if len(values) > 1:
        raise click.UsageError(f"{parameter.opts[0]} is given {len(values)} times; give it once.")
    return values[0] if values else None


def one_file(flag: str, text: str, **details: Any) -> Decorator:
    """A flag that is refused if it is repeated, where click would keep the last."""
    return option(flag, **{"type": FILE, "multiple": True, "callback": _once, **details}, help=text)


def _files(flag: str, text: str) -> Decorator:
    return option(flag, type=FILE, multiple=True, help=f"{text} May be repeated.")


def _names(flag: str, text: str) -> Decorator:
    return option(flag, metavar="A,B", multiple=True, callback=_split, help=text)


def _columns(flag: str, metavar: str, what: str) -> Decorator:
    text = f"{what}, by heading or number. Needed only if they are not recognised."
    return option(flag, metavar=metavar, multiple=True, callback=_lists, help=text)


def for_each_file(
    arguments: SimpleNamespace, files: str, columns: str
) -> Iterator[tuple[Path, list[str]]]:
    """Pair the files of one flag with the columns of another, given once or once for each."""
    paths, lists = getattr(arguments, files) or (), getattr(arguments, columns)
    paths = [paths] if isinstance(paths, Path) else paths
    if lists and len(lists) not in (min(len(paths), 1), len(paths)):
        raise ValueError(
            f"--{columns.replace('_', '-')} names columns of --{files}. Give it once, or once for "
            f"each of the {len(paths)} files, with 'auto' for a file that needs none."
        )
    return zip(paths, lists * len(paths) or [[]] * len(paths), strict=False)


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
        "--pfile", metavar="PREFIX", multiple=True, help="PLINK 2 .pgen, .pvar and .psam files."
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
    option("--dosages", is_flag=True, help="Read dosages from --pfile or --vcf, not hard calls."),
    option(
        "--cache",
        type=click.Path(file_okay=False),
        metavar="FOLDER",
        help="Keep the converted PGEN, VCF or BGEN genotypes here, and reuse them in later runs.",
    ),
    one_file("--matrix", "A table of numbers or a .npy file, with a row for each sample."),
    option("--transposed", is_flag=True, help="The matrix has a row for each feature instead."),
    _columns("--matrix-id", "[FID,]IID", "The columns that name the matrix's rows"),
)
_sample_filters = (
    _files("--keep", "Use only these samples: FID and IID on each line, or IID alone."),
    _files("--remove", "Leave out these samples."),
)
samples = section("Filters", *_sample_filters)


def _limit(flag: str, largest: float, usual: float, text: str) -> Decorator:
    details: dict[str, Any] = {
        "type": click.FloatRange(0, largest),
        "is_flag": False,
        "flag_value": usual,
    }
    return option(flag, metavar="[X]", help=f"{text} Without X, {usual}.", default=None, **details)


_filters = section(
    "Filters (frequencies are of the analysed samples)",
    *_sample_filters,
    _files("--extract", "Use only the variants or features with these IDs."),
    _files("--exclude", "Leave out the variants or features with these IDs."),
    _names("--chr", "Use only these chromosomes. 1-22 is a range."),
    _limit("--maf", 0.5, 0.01, "Leave out variants with a minor allele frequency below X."),
    option(
        "--mac",
        type=click.FloatRange(0),
        metavar="N",
        help="Leave out variants with a minor allele count below N.",
    ),
    _limit("--geno", 1, 0.1, "Leave out variants with more than the share X of calls missing."),
    option(
        "--min-info",
        type=click.FloatRange(0, 1),
        metavar="X",
        help="Leave out variants whose imputation quality, from their dosages, is below X.",
    ),
    _files("--exclude-regions", "Leave out the variants in these regions, given as for --regions."),
)
_pheno_id = _columns("--pheno-id", "[FID,]IID", "The ID columns of --pheno")
_covar_id = _columns("--covar-id", "[FID,]IID", "The ID columns of --covar")
_beside = (
    _names(
        "--event-name",
        "For Cox, the column with 1 for an event and 0 if censored. The phenotype is the time.",
    ),
    option(
        "--offset-name",
        metavar="NAME",
        help="For a Poisson model, the column with the logarithm of the exposure.",
    ),
    _names(
        "--missing-values", "Further codes for a missing phenotype or covariate, such as -1,-3."
    ),
)
traits_to_score = section(
    "Phenotype and covariates",
    _files("--covar", "A table with the covariates that the model was fitted with."),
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
        help="The column of --pheno to fit, or else of the matrix, .fam or .psam. `gsplice fit` "
        "also takes A,B,C, a range A-C, or all, and fits each trait on its own.",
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
    _files("--covar", "A table of covariates. Columns of text are read as categories."),
    _names(
        "--covar-name",
        "The columns of --covar to use, or else of the matrix, .fam, .psam or --pheno. PC1-PC10 is "
        "a range. [default: all columns of --covar]",
    ),
    _names("--covar-categorical", "Covariates whose numbers stand for categories."),
    _covar_id,
    _names("--condition", "Variants to adjust for, as covariates. They stay in the model."),
    _files("--condition-list", "A file with the IDs of such variants."),
)
_groups = section(
    "Groups (for genotypes, give one way of grouping)",
    option("--window-variants", type=_POSITIVE, metavar="N", help="Windows of N variants."),
    option(
        "--window-kb",
        type=click.FloatRange(0.001, 1e9),
        metavar="N",
        help="Windows of N kilobases.",
    ),
    _files("--regions", "Genes or other regions: a BED, GTF or GFF3 file, or a table of ranges."),
    option(
        "--flank-kb",
        type=click.FloatRange(0, 1e9),
        metavar="N",
        default=0.0,
        help="Extend each region by N kilobases on both sides.",
    ),
    one_file("--gene-sets", "Pathways from a .gmt file, each as the variants in its --regions."),
    _columns("--regions-columns", "CHROM,START,END[,NAME]", "The columns of --regions"),
    _files(
        "--groups",
        "A table of variants or features and their groups, or a set file for regenie, SAIGE, "
        "EPACTS or MAGMA.",
    ),
    _columns("--groups-columns", "FEATURE,GROUP", "The columns of --groups"),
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
        type=click.Choice(["all", "sparse", "burden", "adaptive"]),
        metavar="NAME",
        default="all",
        help="How a selected group acts: through all its variants; sparse, through the one or few "
        "that pay for themselves; burden, through a count of its rare alleles; or adaptive, by "
        "whichever suits it best. For genotypes, adaptive usually finds the most.",
    ),
    option(
        "--mixed",
        is_flag=True,
        help="For related samples: fit a mixed model, with a kinship from the variants. This also "
        "predicts best for most polygenic traits.",
    ),
    one_file(
        "--grm",
        "Fit a mixed model with a kinship from GCTA (.grm.bin, .grm.sp), plink2 (.rel) or GEMMA.",
        type=str,
        metavar="FILE",
    ),
    _names("--always-include", "Groups to keep in every model."),
    option(
        "--ridge",
        metavar="NUMBER|cv",
        default="0",
        callback=_ridge,
        help="Shrink the coefficients by this ridge penalty. cv tunes it, with --criterion cv.",
    ),
    option("--fit-intercept/--no-intercept", default=True, help="Whether there is an intercept."),
)
_selection = section(
    "How many groups are selected",
    option(
        "--criterion",
        type=click.Choice(["calibrated", "gic", "bic", "ebic", "cv"]),
        default="calibrated",
        help="calibrated keeps false groups within --error-rate. cv is cross-validation; for "
        "prediction give --ridge cv too, since cv alone can do worse than the default.",
    ),
    option(
        "--error-rate",
        type=float,
        default=0.05,
        help="Family-wise error rate: the chance of selecting any group that has no effect.",
    ),
    option(
        "--robust/--no-robust",
        default=True,
        help="Keep that rate, and the p-values, valid for skewed traits, overdispersed counts and "
        "rare variants.",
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
analysis = _all_of(sources, _filters, _traits, _groups, _model, _selection, _search)
out = option("--out", metavar="PREFIX", required=True, help="The prefix of the output files.")
running = _all_of(
    option(
        "--threads",
        type=_POSITIVE,
        metavar="N",
        help="CPU threads. [default: all that this job may use]",
    ),
    option("--quiet", is_flag=True, help="Print only warnings and errors."),
)
devices = _all_of(
    option(
        "--device", default="auto", help="cpu, cuda or cuda:N. auto uses a GPU if there is one."
    ),
    option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address."),
    option("--workers", type=_POSITIVE, metavar="N", help="Run on N local Dask processes."),
)
