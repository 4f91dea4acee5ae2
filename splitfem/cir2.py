"""`python -m splitfem.cir2`: the paper's two-factor CIR bond. A command, with nothing to import."""

from splitfem._commands.runner import run


def _main() -> None:
    from splitfem._commands.cir2 import main  # Loads NumPy, so only after `run` has set threads.

    main()


if __name__ == "__main__":
    run(_main)
