"""`fit`, and its parts: presets, calibration, segments, losses, ALS and the loop."""
