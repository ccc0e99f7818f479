"""Ways to find all good pairs among rows in memory. Each pair comes once, with its earlier row as the query."""
