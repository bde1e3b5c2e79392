"""Read genotype files, and models saved by `gsplice fit`."""

from ..designs.genotypes import Genotypes
from .formats import read_pgen, read_vcf
from .model_file import SavedModel, load_model
from .plink import read_plink

__all__ = ["Genotypes", "SavedModel", "load_model", "read_pgen", "read_plink", "read_vcf"]
