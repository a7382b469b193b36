"""Matrix arithmetic."""
