"""From the bytes of a file to columns, and back."""
