"""How a kernel runs: its engine, its cache, and the cores or devices that it gets."""
