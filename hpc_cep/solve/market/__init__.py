"""The market's dispatch as a function of the plan: its value, its ties and its gradient."""
