"""An autopilot that speaks MAVLink, on a serial port or the network."""
