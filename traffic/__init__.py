"""Users' own data: files and UDP datagrams, cut into whatever packets a lease offers."""
