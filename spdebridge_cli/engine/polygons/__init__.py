"""The geometry and the finite elements behind a polygon's modes. Only such a domain imports them."""
