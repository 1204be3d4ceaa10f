"""From replicates to performance measures, and their tables."""
