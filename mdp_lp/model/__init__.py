"""What a user describes: frozen, validated data with no solver in it."""
