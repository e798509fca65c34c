"""How a call gets its gradients. `rules.py` lists the ways."""
