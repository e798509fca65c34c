"""From a translated kernel to running code. `cpu` and `gpu` each have a `program` to `run`, and `smallest_alike`."""
