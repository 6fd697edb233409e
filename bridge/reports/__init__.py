"""What the page and the command line both hand out: plots, tables, the inventory and the report."""
