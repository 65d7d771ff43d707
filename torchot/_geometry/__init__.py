"""What the cost is: a matrix, two clouds with a built-in metric, or two clouds with a user's function."""
