"""Private: distances between the user's sites, and the spatial folds that rest on them."""
