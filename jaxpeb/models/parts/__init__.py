"""What users build a model from: baselines, frailties and repair rules."""
