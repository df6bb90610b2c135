"""An index as files, folders and pickles hold it."""
