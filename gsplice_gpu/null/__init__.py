"""What a residual is judged against: independent errors, their ranks, or a kinship."""
