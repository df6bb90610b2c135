"""The rows that training reads: samples, blocks, stores and surveys."""
