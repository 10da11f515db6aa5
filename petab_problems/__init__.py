"""The bundled PEtab problems."""
