"""Randomised logs of fixes, in metres and seconds. The tracker is trained on these alone."""
