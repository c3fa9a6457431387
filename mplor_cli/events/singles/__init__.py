"""Read singles, check them, blur them, and put them in time order."""
