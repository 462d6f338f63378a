"""What a measurement is: frozen records of its response, backgrounds, data and systematics."""
