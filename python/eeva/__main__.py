"""The `eeva` command, which replaces this process."""

import os
import sys

from ._command import COMMAND


def main() -> None:
    os.execv(COMMAND, ["eeva", *sys.argv[1:]])


if __name__ == "__main__":
    main()
