"""Jobs that a method cannot take as they are, and that are solved in rounds of plainer ones."""
