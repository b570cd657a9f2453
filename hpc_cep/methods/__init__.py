"""The hubs, which choose plans, and the spokes, which improve bounds."""
