"""The automatic window: what a round costs, and how many steps it should hold."""
