"""Tasks that name, locate, count and cluster sets."""
