"""The package's shape: its layers and its public names."""

import ast
import re
from importlib import import_module
from pathlib import Path

import pytest

import gsplice_gpu

ROOT = Path(__file__).parents[1]
#: For each package, from the bottom up. A module may import from its own layer or an earlier one.
LAYERS = {
    (): [
        "backend _records",
        "data",
        "kernels",
        "search",
        "designs",
        "columns",
        "families",
        "null linkage",
        "losses",
        "inference",
        "fitting",
        "io",
        "metrics datasets preprocessing grouping",
        "estimators",
        "plot",
        "report",
        "cli __main__",
    ],
    ("families",): [
        "baseline newton quantiles",
        "family",
        "fits",
        "gaussian logistic poisson cox multinomial",
        "multitask",
    ],
    ("null",): [
        "model draws wild_values halves",
        "copies sandwich",
        "ranks score_tests surrogate variances",
        "kinship",
    ],
    ("fitting",): [
        "accuracy prediction problem",
        "outliers setup sizes",
        "cross_validation",
        "choice inputs",
        "effects refit solution",
        "engine result",
        "evidence mixed",
        "analysis",
        "sumstats",
    ],
    ("io",): [
        "output tables",
        "annotations",
        "genotypes",
        "frequencies readings",
        "matching",
        "scoring sumstats",
        "weights model_json model_file saving",
    ],
}
PUBLIC = {
    "": "GroupSelector GroupSplicingClassifier GroupSplicingCox GroupSplicingPoisson "
    "GroupSplicingRegressor MultiTaskGroupSplicing credible_sets datasets "
    "ggsplicing grouping gsplicing io metrics plot preprocessing sgsplicing stability_selection "
    "variant_tests with_covariates",
    ".grouping": "regions windows",
    ".datasets": "make_group_regression",
    ".io": "Genotypes SavedModel load_model read_bgen read_counts read_hapmap read_pgen "
    "read_plink read_sumstats read_vcf save_model",
    ".metrics": "fpr gse mcc reee tpr",
    ".plot": "criterion genome locus spline stability",
    ".preprocessing": "NaturalSplines",
}


def imports(path, parts):
    """What a module imports from the package, each as a tuple of names below its root."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = (*parts[: -node.level], *(node.module or "").split("."))
            yield from ((*filter(None, source), alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom | ast.Import):
            assert "gsplice_gpu" not in ast.unparse(node), f"{path} has an absolute import"


@pytest.mark.parametrize("folder", LAYERS, ids=str)
def test_imports_point_downward(folder):
    level = {name: at for at, names in enumerate(LAYERS[folder]) for name in names.split()}
    level |= {"__version__": -1, "__init__": len(level)}
    package, depth = Path(gsplice_gpu.__file__).parent, len(folder)
    for path in package.joinpath(*folder).rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        for target in imports(path, parts):
            if target[:depth] == folder:
                assert level[target[depth]] <= level[parts[depth]], f"{path} imports {target}"


@pytest.mark.parametrize("module", PUBLIC)
def test_the_public_names_are_these_and_are_in_the_reference(module):
    """A name may be added here. None may be removed."""
    imported, reference = (
        import_module(f"gsplice_gpu{module}"),
        (ROOT / "docs/python.md").read_text("utf-8"),
    )
    assert imported.__all__ == PUBLIC[module].split()
    for name in imported.__all__:
        assert getattr(imported, name) is not None
        assert re.search(rf"`(\w+\.)?{name}\b", reference), name
        if callable(getattr(imported, name)):  # its docstring is part of the built page
            assert f"{module}.{name}"[1:] in " ".join(re.findall("<!--.*-->", reference)).split()
