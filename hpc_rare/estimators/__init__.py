"""Estimates, intervals and diagnostics, as pure functions of stored walks."""
