"""Failure modes: telling them apart, and searching for those that the output does not lead to."""
