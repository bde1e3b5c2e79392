"""The evidence for a selection: each group's own test, lead columns and credible sets."""
