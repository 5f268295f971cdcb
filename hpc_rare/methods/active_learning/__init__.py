"""The methods that learn a surrogate: `bmp`, `ak-mcs`, `bss`, `meta-is`, `smart` and `pce`."""
