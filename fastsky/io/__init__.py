"""The formats that fastsky reads and writes, one module each."""
