"""Writing codes and search results."""
