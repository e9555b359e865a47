"""Pure steps from the statistics so far to the samples wanted next."""
