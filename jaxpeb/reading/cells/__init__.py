"""The first stage: a file or a frame as columns of cells, and cells as numbers and dates."""
