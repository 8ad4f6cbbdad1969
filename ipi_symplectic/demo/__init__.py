"""Short runs that show the direct model beside the symplectic step."""
