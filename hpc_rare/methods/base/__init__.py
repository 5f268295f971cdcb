"""What every method is made of: keys, a plan, findings and panels."""
