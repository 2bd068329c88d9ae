"""Gradient descent through any filter: ALS, segments, losses and the loop."""
