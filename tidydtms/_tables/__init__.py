"""Result tables and the verbs that work on them."""
