"""How a call gets its gradients. `attach.py` lists the ways."""
