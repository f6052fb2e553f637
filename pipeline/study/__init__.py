"""Studies one place from a published run."""
