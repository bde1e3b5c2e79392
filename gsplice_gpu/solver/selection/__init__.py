"""Which groups: criteria, exchanges, and the search over sizes."""
