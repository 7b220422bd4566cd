"""The formats of all that crosses a socket, and the codecs that turn numbers into bytes.

Nothing here does I/O. Between the orchestrator and a daemon:

- `control` has the deployments, inputs and orders that a daemon is sent.
- `reports` has what a daemon answers.
- `radio_reports` has the same for a run with radios.
- `arrays` encodes all these as msgpack, with NumPy arrays inside.

Between neighbouring stations:

- `messages` has the envelope: a step number, a note for the stopping rule, and parts of bytes.
- `block_headers` goes before that envelope in a run with radios.
- `rows` lays per-user terms out as rows of real numbers, and `codecs` turns such rows into bytes.
- `array_coder` codes whole arrays, such as CSI and weights. `floor` is a codec for CSI alone.
- `growth` says how the bytes of an array would grow on a whole carrier.
"""
