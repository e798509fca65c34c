"""Solved sets: folders of channels with their solutions, which are written and read a part at a time."""
