"""What a solve returns, and the tables drawn from it."""
