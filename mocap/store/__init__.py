"""Stage files on disk."""
