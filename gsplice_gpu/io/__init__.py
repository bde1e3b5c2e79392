"""Read genotype files, and models saved by `gsplice fit`."""

from ..designs.genotypes import Genotypes
from .genotypes.pgen import read_pgen
from .genotypes.plink import read_plink
from .genotypes.vcf import read_vcf
from .model_file import SavedModel, load_model

__all__ = ["Genotypes", "SavedModel", "load_model", "read_pgen", "read_plink", "read_vcf"]
