"""How a study's work is cut into pieces, and where they run."""
