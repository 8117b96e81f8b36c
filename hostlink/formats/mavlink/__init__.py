"""MAVLink telemetry and ArduPilot's logs, as reports in our frames and units."""
