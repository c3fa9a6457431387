"""Read images, each as its own header places it."""
