"""All that a controller, its nodes and their radios' processes say to each other. It is JSON, checked on arrival."""
