"""The paper's figures and tables, and users' own sweeps."""
