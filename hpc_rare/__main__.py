"""`python -m hpc_rare` is the `hpc-rare` command."""

from hpc_rare.cli import main

main()
