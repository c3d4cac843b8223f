"""Drivers that keep control in Python: they call any objective, stop on request and save their state."""
