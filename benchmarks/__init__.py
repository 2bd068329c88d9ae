"""Speed, scale, the paper's experiments and the UWB study. Run each with `python -m`."""
