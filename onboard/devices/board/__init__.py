"""The microcontroller on a serial port."""
