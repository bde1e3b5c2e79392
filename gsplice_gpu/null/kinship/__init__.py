"""Related samples: the covariance, its REML fit, and the null models that use it."""
