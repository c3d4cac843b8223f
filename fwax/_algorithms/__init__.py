"""One file per paper. Each reads like the paper's pseudocode."""
