"""All that the layers above may ask of a model."""
