"""Checks of arguments, memory and files, which every other folder may use."""
