"""One algorithm, driven from Python a batch at a time."""
