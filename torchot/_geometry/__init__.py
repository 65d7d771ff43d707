"""What the cost is: a matrix, two clouds under a metric or a function, a grid, or a shard of one."""
