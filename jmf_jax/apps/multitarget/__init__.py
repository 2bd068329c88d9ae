"""Many targets in clutter, from unlabelled detections."""
