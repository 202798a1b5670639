"""``python -m wedmd_torch`` is the ``wedmd`` command."""

import sys

from wedmd_torch.cli import main

if __name__ == "__main__":
    sys.exit(main())
