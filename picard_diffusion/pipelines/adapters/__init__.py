"""The fast rehearsal for known families. No other code reads a loop's local variables."""
