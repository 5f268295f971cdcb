"""`lipschitz`: cubes that are certainly inside or outside the event (Bernard et al. 2022)."""
