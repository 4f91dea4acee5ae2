"""What a model and a contract say to the pricer, and to each other."""
