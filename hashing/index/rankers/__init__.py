"""The rankings: each codes rows, and finds the best of them for a query."""
