"""Ways to run an algorithm on a problem."""
