"""Comparing methods: their names, sweeps, measurements and figures."""
