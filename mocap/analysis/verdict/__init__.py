"""Whether a take can be trusted, and why not."""
