"""Model selection: petab-select proposes the candidates, and our search fits them."""
