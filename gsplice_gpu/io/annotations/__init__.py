"""What makes groups of variants: regions, group lists and chromosome names."""
