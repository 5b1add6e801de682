"""Result tables, which keep the joint uncertainty of their rows, and the verbs on them."""
