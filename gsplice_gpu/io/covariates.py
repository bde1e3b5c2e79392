"""A `SavedModel` pickled by release 0.1.0 names `Covariate` at this place."""

from .tables.covariates import Covariate

__all__ = ["Covariate"]
