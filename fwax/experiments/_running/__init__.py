"""Runs algorithms on problems, many times over."""
