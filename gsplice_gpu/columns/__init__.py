"""What is known of X: each group's factor and score, and the working set."""
