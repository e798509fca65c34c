"""What users hold: channels, scenarios and solutions, with their metrics and units."""
