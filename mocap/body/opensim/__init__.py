"""The fitted body as an OpenSim model and its motion."""
