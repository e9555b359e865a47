"""From the tallies of a run to the evidence on each of its quantities and statistics."""
