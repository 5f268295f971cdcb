"""Each method's keys, and how it is built from them."""
