"""How a cluster's points are held: as they are, or as sums over points in memory or in blocks."""
