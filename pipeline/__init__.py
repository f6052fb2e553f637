"""Typed functions from tables to tables. Private: the public surface is `roadrisk`."""
