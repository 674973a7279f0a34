"""``python -m idcontrol``."""

from idcontrol.cli import main

if __name__ == "__main__":
    main(prog_name="idcontrol")
