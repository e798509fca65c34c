"""The problems, each as one object with all that sets it apart outside the engine's steps."""
