"""Rehearsal by running the loop again, on recorded answers and then on guesses. Private."""
