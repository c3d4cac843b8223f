"""Pure functions that run an algorithm: whole runs, many runs, and ask and tell."""
