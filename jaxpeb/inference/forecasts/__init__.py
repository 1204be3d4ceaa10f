"""Each system's rate and future failures, the fleet's totals, and overhauls."""
