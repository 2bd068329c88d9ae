"""What is measured on the training data before the first gradient."""
