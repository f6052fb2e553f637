"""Decides what each file and column holds, for `init`, `validate` and a run."""
