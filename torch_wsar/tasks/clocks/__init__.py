"""Labels whose clock is not the sensor's: how far off it is in each recording."""
