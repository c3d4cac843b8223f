"""The points of one problem: which are queued, out and told, and how they pass between user and algorithm."""
