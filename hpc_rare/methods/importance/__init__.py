"""`importance` and `monte-carlo`: estimates from independent draws."""
