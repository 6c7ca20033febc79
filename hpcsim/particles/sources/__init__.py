"""Where rays start, and how. A ray depends only on its number, never on the rank or the round."""
