"""From checked inputs to a result."""
