"""The kind of firework for fits, which has a linear model of each residual."""
