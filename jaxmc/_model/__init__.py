"""The model as a user states it, and the traced `Equation` that the engines take."""
