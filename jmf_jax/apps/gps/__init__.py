"""Clean a log of fixes with a filter that was trained in advance, on simulation alone."""
