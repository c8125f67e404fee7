"""From users' records, cubes and tables to the numbers that a fit needs."""
