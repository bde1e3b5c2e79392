"""The group index, data frames, splines, and checks of arguments."""
