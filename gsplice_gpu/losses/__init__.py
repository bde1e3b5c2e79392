"""What the search sees of a study: the `Loss` of a family on the samples of a design."""
