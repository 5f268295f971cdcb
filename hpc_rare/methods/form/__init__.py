"""`form` and `sorm`: approximations at the design point."""
