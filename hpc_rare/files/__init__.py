"""Text and tables as people and programs really save them."""
