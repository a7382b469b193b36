"""MQTT as an input and as the output, through Paho, which is imported only if a configuration asks for it."""
