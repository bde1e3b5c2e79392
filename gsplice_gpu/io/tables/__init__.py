"""Text tables: their layout, and the phenotypes, covariates and matrices in them."""
