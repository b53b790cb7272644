"""From a device's export to a recording."""
