"""Tables of weak labels and of truth."""
