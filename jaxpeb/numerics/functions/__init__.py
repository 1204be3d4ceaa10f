"""Elementary and special functions whose derivatives stay accurate at their limits."""
