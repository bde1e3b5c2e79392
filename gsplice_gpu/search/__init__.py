"""Which groups: criteria, exchanges, and the searches."""
