"""Read genotype files, and save and load models."""

from ..designs.genotypes import Genotypes
from .genotypes.bgen import read_bgen
from .genotypes.pgen import read_pgen
from .genotypes.plink import read_plink
from .genotypes.vcf import read_vcf
from .model_file import SavedModel, load_model
from .saving import save_model

__all__ = [
    "Genotypes",
    "SavedModel",
    "load_model",
    "read_bgen",
    "read_pgen",
    "read_plink",
    "read_vcf",
    "save_model",
]
