"""The data model: what lives where in an AnnData."""
