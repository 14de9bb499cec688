"""The marked integrals of a form, compiled into terms that give rows and vectors."""
