"""The command line and the Prefect flows. Private: the public surface is `roadrisk`."""
