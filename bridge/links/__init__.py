"""One HART master per loop: token passing on a serial line, or a HART-IP session."""
