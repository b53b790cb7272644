"""The keys of a run, with their types and defaults: Hydra's structured configs. They need no torch."""
