"""The checker of docs/certificates.md. It takes every rounding error against the proof."""
