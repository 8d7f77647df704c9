"""`python -m xunwrap`: the same as the `xunwrap` command, for when that is not on the PATH."""

from xunwrap.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
