"""An index as files and pickles hold it."""
