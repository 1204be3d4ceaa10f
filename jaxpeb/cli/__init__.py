"""The command line: one file per command. Each imports JAX only when it runs."""
