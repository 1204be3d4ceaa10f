"""What a study computes from each replicate."""
