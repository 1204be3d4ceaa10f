"""A researcher's own functions: their random numbers, and when to trust or recognise them."""
