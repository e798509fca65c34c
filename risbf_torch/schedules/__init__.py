"""The values of each iteration, as a module and as a file."""
