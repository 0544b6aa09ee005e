"""What the estimators share: their interface, their targets, what they support, and the arms' means."""
