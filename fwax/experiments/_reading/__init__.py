"""Reads results from other people's tables and logs."""
