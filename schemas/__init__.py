"""The field registry and what is built from it. Private: the public surface is `roadrisk`."""
