"""The flags that several commands share."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import click
from click import option

FILE = click.Path(dir_okay=False, path_type=Path)
_COUNT, _POSITIVE = click.IntRange(0), click.IntRange(1)

Decorator = Callable[[Any], Any]


def _all_of(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _ridge(_context: Any, _parameter: Any, value: str) -> float | str:
    try:
        return value if value == "cv" else float(value)
    except ValueError:
        raise click.BadParameter(f"{value!r} is neither a number nor 'cv'.") from None


def _names(_context: Any, _parameter: Any, values: tuple[str, ...]) -> list[str]:
    return [name.strip() for value in values for name in value.split(",") if name.strip()]


def _lists(context: Any, parameter: Any, values: tuple[str, ...]) -> list[list[str]]:
    return [[] if value == "auto" else _names(context, parameter, (value,)) for value in values]


def _once(_context: Any, parameter: Any, values: tuple[Any, ...]) -> Any:
    if len(values) > 1:
        raise click.UsageError(f"{parameter.opts[0]} is given {len(values)} times; give it once.")
    return values[0] if values else None


def one_file(flag: str, **details: Any) -> Decorator:
    """A flag that is refused if it is repeated, where click would keep the last."""
    return option(flag, **{"type": FILE, "multiple": True, "callback": _once, **details})


def _columns(flag: str, metavar: str, text: str) -> Decorator:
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


sources = _all_of(
    option(
        "--bfile",
        metavar="PREFIX",
        multiple=True,
        help="PLINK .bed/.bim/.fam. Repeat it, or quote a pattern like 'chr*', for several "
        "filesets.",
    ),
    option("--pfile", metavar="PREFIX", multiple=True, help="PLINK 2 .pgen/.pvar/.psam."),
    option("--vcf", metavar="FILE", multiple=True, help="VCF or BCF."),
    one_file("--matrix", help="A table or a .npy file, with samples in rows."),
    _columns("--matrix-id", "[FID,]IID", "The columns of --matrix that name its rows."),
    option("--transposed", is_flag=True, help="The matrix has features in rows."),
)
covar = _all_of(
    option(
        "--covar",
        type=FILE,
        multiple=True,
        help="Covariate table; may be repeated. Text columns are dummy-coded.",
    ),
    _columns("--covar-id", "[FID,]IID", "The ID columns of --covar."),
)
common = _all_of(
    option("--out", metavar="PREFIX", required=True, help="Prefix of the output files."),
    option("--threads", type=_POSITIVE, help="CPU threads. [default: all]"),
    option("--quiet", is_flag=True, help="Print only warnings and errors."),
)
analysis = _all_of(
    sources,
    one_file("--pheno", help="Phenotype table. [default: the .fam's sixth column]"),
    _columns("--pheno-id", "[FID,]IID", "The ID columns of --pheno."),
    option("--pheno-name", metavar="NAME", help="The column of --pheno, or of --matrix, to fit."),
    option(
        "--family",
        type=click.Choice(["auto", "gaussian", "binomial"]),
        default="auto",
        help="auto: binomial for a phenotype with two values.",
    ),
    covar,
    option(
        "--covar-name",
        metavar="A,B",
        multiple=True,
        callback=_names,
        help="Columns of --covar, or of --matrix. PC1-PC10 is a range. [default: all of --covar]",
    ),
    option(
        "--covar-categorical",
        metavar="A,B",
        multiple=True,
        callback=_names,
        help="Covariates whose numbers stand for categories.",
    ),
    option("--window-variants", type=_POSITIVE, help="Group by windows of this many variants."),
    option(
        "--window-kb", type=click.FloatRange(0.001, 1e9), help="Group by windows of this length."
    ),
    option(
        "--regions",
        type=FILE,
        multiple=True,
        help="Group by regions: BED, GTF, GFF3, or a table of ranges; may be repeated.",
    ),
    _columns("--regions-columns", "CHROM,START,END[,NAME]", "The columns of --regions."),
    one_file(
        "--gene-sets", help="Group by the gene sets of a .gmt file, with genes from --regions."
    ),
    option("--flank-kb", type=click.FloatRange(0, 1e9), default=0.0, help="Widen each region."),
    option(
        "--groups",
        type=FILE,
        multiple=True,
        help="Group by a table of features and groups, or a set list; may be repeated.",
    ),
    _columns("--groups-columns", "FEATURE,GROUP", "The columns of --groups."),
    option(
        "--splines", type=_POSITIVE, help="Expand each matrix feature to this many spline columns."
    ),
    option("--size", type=_COUNT, help="Select this many groups. [default: by the criterion]"),
    option("--max-size", type=_COUNT, help="Try every size up to this."),
    option("--search", type=click.Choice(["sequential", "golden"]), default="sequential"),
    option(
        "--criterion",
        type=click.Choice(["calibrated", "gic", "bic", "ebic", "cv"]),
        default="calibrated",
        help="calibrated for discovery, cv for prediction.",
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
        help="Keep that rate for skewed traits, and for rare variants in case/control data.",
    ),
    option(
        "--mixed",
        is_flag=True,
        help="For related samples: fit a polygenic background, with a kinship from the variants.",
    ),
    one_file(
        "--grm",
        type=str,
        metavar="FILE",
        help="A kinship from GCTA (.grm.bin, .grm.sp), plink2 (.rel) or GEMMA. Implies --mixed.",
    ),
    option("--max-exchange", type=_COUNT, default=2, help="Most groups exchanged at once."),
    option("--threshold", type=click.Choice(["auto", "paper"]), default="auto"),
    option("--ridge", metavar="NUMBER|cv", default="0", callback=_ridge, help="Ridge penalty."),
    option(
        "--always-include",
        metavar="A,B",
        multiple=True,
        callback=_names,
        help="Groups to keep in every model.",
    ),
    option("--fit-intercept/--no-intercept", default=True),
    option("--cv", type=click.IntRange(2), default=5, help="Folds for --criterion cv."),
    option("--device", default="auto", help="auto, cpu, cuda or cuda:N."),
    option("--scheduler", metavar="ADDRESS", help="Join a running Dask cluster."),
    option("--workers", type=_POSITIVE, help="Start a local Dask cluster of this many processes."),
    common,
)
