"""From summary statistics and a panel to a result, by the search that samples have."""
