"""The experiments of arXiv:1412.8493 and arXiv:1501.00756."""
