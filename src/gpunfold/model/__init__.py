"""The model of a measurement: frozen records of response, backgrounds, data and systematics."""
