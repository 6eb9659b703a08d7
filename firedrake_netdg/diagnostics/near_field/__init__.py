"""Whether a solution is in the range of the vessels' near field."""
