"""How the command line reaches devices: through a running service's socket, or with a gateway of its own."""
