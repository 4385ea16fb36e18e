"""Motion in-betweening: the transition between two known segments."""
