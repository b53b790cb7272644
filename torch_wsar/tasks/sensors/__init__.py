"""Tasks that classify a window from a bag of its sensors."""
