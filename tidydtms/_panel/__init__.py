"""From a panel of observations to pairs of them."""
