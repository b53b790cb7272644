"""Labels whose clock is not the sensor's: finding each recording's offset, and moving them by it."""
