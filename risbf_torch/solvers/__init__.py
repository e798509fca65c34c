"""The solvers: each is a step rule, a loop and a schedule behind one call."""
