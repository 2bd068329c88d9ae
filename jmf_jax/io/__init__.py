"""Tables, model files, checkpoints, run folders and pictures."""
