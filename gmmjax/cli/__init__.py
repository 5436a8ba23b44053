"""The command line. Its modules import JAX and pandas only once a command needs them."""

import gc
import sys


def main() -> None:
    """Run ``gmmjax``. Settings of the whole process belong here, and never in the library."""
    # Importing JAX and pandas makes many long-lived objects, so frequent garbage collection only wastes time.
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
        gc.freeze()  # skips the slow garbage collection at exit
