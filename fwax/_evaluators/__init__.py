"""Ways to get the values of points: in this thread, on workers, or compiled. They know nothing of algorithms."""
