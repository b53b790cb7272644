"""The commands: wsar-train, wsar-predict, wsar-check and wsar-search."""

__all__: list[str] = []
