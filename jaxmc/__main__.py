"""`python -m jaxmc`."""

from jaxmc._cli.main import main

if __name__ == "__main__":
    main()
