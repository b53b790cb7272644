"""Compare predictions with labels and truth. Nothing here knows a model."""
