"""Settings, presets and the formats that store them. Private, and free of torch."""
