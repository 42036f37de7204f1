"""Shows the chargers in Home Assistant, and steers those that have no OCPP."""
