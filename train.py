"""The same program as ``wsar-train``."""

from torch_wsar.cli.train import main

if __name__ == "__main__":
    main()
