"""Dates, time columns and clocks."""
