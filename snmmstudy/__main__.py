"""``python -m snmmstudy`` is the ``snmmstudy`` command."""

from snmmstudy.command import main

if __name__ == "__main__":
    main()
