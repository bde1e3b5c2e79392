"""The routes by which a search is run under a mixed model."""
