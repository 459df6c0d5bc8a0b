"""``python -m pymarray``."""

from pymarray.cli import main

main()
