"""The third stage: rows as failures, starts and ends, and those as windows of observation."""
