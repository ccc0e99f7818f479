"""The commands for studies, archives, standards, audits and GC-EI, each from files to a table."""
