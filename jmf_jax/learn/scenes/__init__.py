"""Learn a tracker of many targets."""
