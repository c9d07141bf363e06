"""An app whose workers grow for the one reason that SCENE names."""
