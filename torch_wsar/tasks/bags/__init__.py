"""Tasks that learn from bags."""
