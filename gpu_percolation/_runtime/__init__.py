"""Choose, compile and launch the form of a function that suits a backend."""
