"""The `zoo` command."""

import signal
import sys


def main() -> None:
    # A batch system ends a job with SIGTERM; it gets the same tidy stop as Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    if sys.argv[1:] in (["list"], ["list", "--json"]):  # building the parser would take longer than the answer
        from zoo.verbs.catalogue import print_models

        print_models(as_json="--json" in sys.argv)
    else:
        from zoo.cli import app

        app(prog_name="zoo")


if __name__ == "__main__":
    main()
