"""Marginal tests, importance, lead variants, credible sets and inflation."""
