"""A library joined with itself: pairs, clusters of replicates, and molecular networks."""
