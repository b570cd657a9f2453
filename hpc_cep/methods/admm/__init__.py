"""Areas that plan apart, and agree on their ties by the alternating direction method."""
