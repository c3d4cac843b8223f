"""The kind of firework whose sparks are chosen by a model of all the points so far."""
