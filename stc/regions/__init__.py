"""Our method: fragments, the region graph, its features and costs, and the multicut with its constraints."""
