"""``wsar-label``: a page on which to see recordings, label them, and retrain."""
