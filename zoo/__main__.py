"""The `zoo` command."""

import atexit
import gc
import os
import signal
import sys
from typing import NoReturn

_STOPS = (signal.SIGINT, signal.SIGTERM)  # a batch system ends a job with SIGTERM


def _stop(*_: object) -> NoReturn:
    """The first signal stops tidily, and a second one at once."""
    for number in _STOPS:
        signal.signal(number, lambda *_: os._exit(1))
    raise KeyboardInterrupt


def main() -> None:
    for number in _STOPS:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _stop)
    # Importing the libraries makes many lasting objects. The collector need not search them again and again.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    os.environ["MPLBACKEND"] = "agg"  # figures go to files, and a notebook's backend may not be installed here
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        if sys.argv[1:] in (["list"], ["list", "--json"]):  # building the parser would take longer than the answer
            from zoo.verbs.catalogue import print_models

            print_models(as_json="--json" in sys.argv)
        else:
            from zoo.cli import app

            app(prog_name="zoo")
    except KeyboardInterrupt:
        sys.exit("zoo: interrupted. Nothing was written.")


if __name__ == "__main__":
    main()
