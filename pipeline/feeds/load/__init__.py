"""Cells to tables with our names and units: one row for each crash, segment or reading."""
