"""The run directory: checkpoint, journal and lock. docs/run-directory.md gives the formats."""
