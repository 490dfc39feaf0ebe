"""Text, tables and the saved file."""
