"""What a reference panel tells of a study's LD, and how far that can be trusted."""
