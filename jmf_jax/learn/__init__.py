"""Learn filters from recordings."""
