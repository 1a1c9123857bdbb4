"""What to do now, from the period, the state and what has been spent."""
