"""Running a loop on guesses, in the middle of its real run, to learn which calls come next."""
