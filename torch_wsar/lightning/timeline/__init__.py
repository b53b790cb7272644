"""The method by which a timeline learns from any mixture of weak labels; see docs/timeline.md."""
