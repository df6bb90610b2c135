"""Quality, speed and memory, measured beside the peers."""
