"""Random draws, and the evenly spread points that stand in for them."""
