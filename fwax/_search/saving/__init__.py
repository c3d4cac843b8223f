"""A campaign in its checkpoint and its log, and back."""
