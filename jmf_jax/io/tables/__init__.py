"""Tables and data frames, and the one reader of time."""
