"""The methods and the problems, by the names that the commands and the sweeps use."""
