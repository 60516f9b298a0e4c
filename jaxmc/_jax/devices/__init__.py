"""All that is known about the machine. No other package asks what it runs on."""
