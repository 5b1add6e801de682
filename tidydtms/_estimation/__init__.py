"""From pairs to fitted parameters and their sampling error."""
