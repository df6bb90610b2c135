"""How an index stays good as it grows: rows that no codec suits wait, and train another."""
