"""Run a Lightning module on a data set: its batches, callbacks, processes and stopping."""
