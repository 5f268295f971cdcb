"""Starting a job, or resuming it in its run directory."""
