"""The fit of one set of groups: by least squares, or by Newton's method."""
