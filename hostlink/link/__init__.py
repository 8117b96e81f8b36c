"""Both ends of the Wi-Fi link."""
