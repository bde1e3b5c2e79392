"""The loss of summary statistics: least squares, from z-scores and a panel's LD."""
