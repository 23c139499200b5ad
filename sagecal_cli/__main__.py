"""``sagecal-cli``, and ``python -m sagecal_cli``."""

from sagecal_cli.cli.process import catch_signals, importing


def main() -> None:
    """Run the program. Importing it takes long enough for a signal to come."""
    catch_signals()
    with importing():
        from sagecal_cli.cli.main import main as run

    run()


if __name__ == "__main__":
    main()
