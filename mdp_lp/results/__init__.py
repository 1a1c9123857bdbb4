"""What a solve returns, and the tables drawn from it."""

RESULT_FORMAT = 1
