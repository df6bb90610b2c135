"""What tables of every format share: records, and the roles of their columns."""
