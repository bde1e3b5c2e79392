"""Compiled fast paths. Each is tested against the Array API route that it replaces."""
