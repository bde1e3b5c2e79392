"""Summary statistics: read them, and line them up with a panel."""
