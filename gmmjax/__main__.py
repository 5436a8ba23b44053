"""``python -m gmmjax`` is the command line."""

from gmmjax.cli import main

if __name__ == "__main__":
    main()
