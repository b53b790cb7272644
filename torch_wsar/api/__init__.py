"""The front door, and the runs behind it that the commands call too."""
