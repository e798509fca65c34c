"""From a translated kernel to code that runs. `cpu` and `gpu` each have a `Program` and a `program` that makes one."""
