"""A reader for each file format but text."""
