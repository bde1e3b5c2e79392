"""The fit of one set of groups, under a loss."""
