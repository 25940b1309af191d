"""How a round runs on several processes: set-up, messages, fingerprints and failure."""
