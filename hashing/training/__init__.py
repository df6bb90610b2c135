"""The training steps on plain arrays, written as passes over blocks of rows."""
