"""One radio's front end: it serves its roles' requests, and has their flows' ends and the recorder."""
