"""Time budgets, and what random spot checks add: intervals, an accuracy and a calibration."""
