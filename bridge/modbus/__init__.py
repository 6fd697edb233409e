"""The Modbus TCP face: the table as registers, for PLCs. It only reads."""
