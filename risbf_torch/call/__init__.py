"""The one path through a call: `solve.py` walks it, and `route.py` chooses what it does on the way."""
