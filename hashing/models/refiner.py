class NeighborRefiner:
    pass
