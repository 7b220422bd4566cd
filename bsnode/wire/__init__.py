"""Message schemas, msgpack encoding and number codecs."""
