"""What an index keeps for each row."""
