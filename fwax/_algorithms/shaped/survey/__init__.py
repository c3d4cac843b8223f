"""The programme for `optima=k`: many small fireworks, each lit where it may find an optimum that is not yet known."""
