"""The task that learns one timeline for all activities."""
