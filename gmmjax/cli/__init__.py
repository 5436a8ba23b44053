"""The command line. Its modules import JAX and pandas only once a command needs them."""

import gc
import sys


def main() -> None:
    """Run ``gmmjax``. Settings of the whole process belong here, and never in the library."""
    # Imports make objects by the hundred thousand and free few, so collecting as often as usual wastes time.
    gc.set_threshold(200_000)
    try:
        from gmmjax.cli import cache
        from gmmjax.cli.app import app

        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="backslashreplace")
        cache.turn_on()
        app(prog_name="gmmjax")
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        gc.freeze()  # spares a last search of every object on the way out
