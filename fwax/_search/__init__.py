"""Searches that Python drives: `minimize`, `pareto`, `scipy_method` and `AskTell`."""
