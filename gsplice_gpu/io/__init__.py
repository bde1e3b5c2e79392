"""Read genotype files, and save and load models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ..designs.genotypes import Genotypes
from .genotypes.bgen import read_bgen
from .genotypes.hapmap import read_hapmap
from .genotypes.marker_map import read_counts
from .genotypes.pgen import read_pgen
from .genotypes.plink import read_plink
from .genotypes.vcf import read_vcf

if TYPE_CHECKING:
    from .model_file import SavedModel, load_model
    from .saving import save_model
    from .sumstats.reading import read_sumstats

__all__ = [
    "Genotypes",
    "SavedModel",
    "load_model",
    "read_bgen",
    "read_counts",
    "read_hapmap",
    "read_pgen",
    "read_plink",
    "read_sumstats",
    "read_vcf",
    "save_model",
]
_HOMES = {
    "SavedModel": "model_file",
    "load_model": "model_file",
    "save_model": "saving",
    "read_sumstats": "sumstats.reading",
}


def __getattr__(name: str) -> Any:
    # These bring in the solver, which would double the start of each process that converts a file.
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
