"""What each part of a model contributes to its likelihood."""
