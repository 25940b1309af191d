"""What the command line and the service share: settings, models, image and prompt files."""
