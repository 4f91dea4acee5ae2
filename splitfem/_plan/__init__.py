"""From a model and a contract to steps: coordinates, a mesh and a time grid for any SDE."""
