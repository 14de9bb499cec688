"""The compiled loop that multiplies the factors of averaged rows."""
