"""Compilation, threads, progress and optional imports: what every other part runs on."""
