"""The second stage: what each column means, by its header and by what it holds."""
