"""What is optimized: variables, the search space, constraints and the objective."""
