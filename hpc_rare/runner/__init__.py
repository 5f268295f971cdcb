"""Executing a job, opening a stored run, and taking in work from elsewhere."""
