"""Genotype files, and matching variants between them."""
