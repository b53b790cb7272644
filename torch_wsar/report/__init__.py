"""The self-contained HTML report and its plots. Private: the commands write it."""

__all__: list[str] = []
