"""What the commands share: an error is one line and an exit code, not a traceback."""

import os
import sqlite3
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from snmmstudy.errors import InputError


@contextmanager
def plain_errors() -> Iterator[None]:
    """Exit with a message for bad input, a failed write or Ctrl-C. SNMMSTUDY_TRACEBACK=1 shows the traceback."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a user's names may not fit the terminal's encoding
    try:
        yield
    except KeyboardInterrupt:
        print("\nInterrupted. The finished fits are stored, and the same command resumes.", file=sys.stderr)
        raise SystemExit(130) from None
    except (InputError, OSError, sqlite3.Error) as error:
        if os.environ.get("SNMMSTUDY_TRACEBACK"):
            raise
        advice = "" if isinstance(error, InputError) else ". The finished fits are stored, and the same command resumes"
        raise SystemExit(f"error: {' '.join(str(error).splitlines())}{advice}") from None
