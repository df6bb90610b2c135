"""Learning an encoder from class labels."""
