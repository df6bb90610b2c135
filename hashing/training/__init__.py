"""How a codec is fitted, written as passes over blocks of rows."""
