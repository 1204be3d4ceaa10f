"""Checks of a reading against the data. Where it may be wrong they warn; else they refuse."""
