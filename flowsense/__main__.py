"""`python -m flowsense` is the flowsense command."""

from flowsense.workbench.cli import main

if __name__ == "__main__":
    main()
