"""``python -m sagecal_cli``."""

from sagecal_cli.cli.main import main

if __name__ == "__main__":
    main()
