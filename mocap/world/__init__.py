"""The world of a take: its unit of length, up direction, floor and clock."""
