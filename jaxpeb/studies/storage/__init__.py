"""A study's folder: what it holds, and whether it belongs to a given study."""
