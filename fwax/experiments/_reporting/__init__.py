"""Turns results into documents."""
